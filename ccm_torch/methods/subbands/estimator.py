"""A covariance per subband, from samples of what the UE received on each delay tap."""

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import hermitian, identity_like, squared_norm, unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.confidence import Confidence, sampled_losses, upper_quantile
from ccm_torch.methods.inference.process import Process
from ccm_torch.methods.inference.rounds import Sampling
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.inference.window import Window
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.methods.subbands.likelihood import SubbandEvidence, SubbandLikelihood
from ccm_torch.methods.subbands.record import SubbandRecord
from ccm_torch.methods.subbands.taps import TapPrior


class SubbandPosterior:
    """H(f) = Σ_d exp(−2πj f d / N) H_d, with independent Gaussian taps that stand still."""

    STATE: tuple[str, ...] = (
        "record",
        "seen",
        "level",
        "step_size",
        "prior",
        "deficit",
        "surprise",
    )
    SETTINGS: tuple[str, ...] = ("chains",)
    takes_subbands, predicts, history_use, window = True, False, "prior", tuning.SUBBAND_ROUNDS

    def __init__(self, context: Context) -> None:
        settings, device = context.settings, context.first_pilot.device
        self.context, self.taps = context, settings.subbands or 1
        self.rank = min(settings.ue_antennas or tuning.TRACKED_ROWS, tuning.ROWS_AT_UNKNOWN_RANK)
        self.record, self.prior = SubbandRecord.empty(context), TapPrior(context, self.taps)
        self.likelihood = SubbandLikelihood(self.taps, device)
        shape = (len(context.first_pilot), self.taps * self.rank, max(4, settings.chains // 2), 0)
        self.seen = self.record.beams.new_zeros(shape)  # Y, at a wideband CQI of about 1
        self.level = context.first_pilot.real.new_full(shape[:1], torch.nan)  # log tr C
        self.step_size = torch.full(shape[:1], tuning.FIRST_STEP_SIZE, device=device)
        self.deficit = torch.zeros_like(self.step_size)
        self.surprise = self.deficit + tuning.SUBBAND_SURPRISE  # its running mean

    @property
    def doppler(self) -> Tensor:
        return torch.zeros_like(self.step_size)

    def update(self, report: Report) -> Estimate:
        earlier = self._make_room()
        self.record = self.record.joined(SubbandRecord.of(report, self.context))
        self._set_level()
        process, record = self._process(), self.record
        fresh = self.context.streams.normal(*earlier.shape[1:3], 2, dtype=earlier.dtype)
        seen = process.extended(earlier, fresh)
        score = self.likelihood.score(seen[..., -2:], record)
        self.deficit = score.deficit(self.deficit)
        news = (score.surprise.clamp_max(tuning.LARGEST_SURPRISE) - self.surprise).nan_to_num(0)
        self.surprise = self.surprise + tuning.SURPRISE_RATE * news

        evidence, means = SubbandEvidence.of(record), []
        sampling = Sampling(self.context, evidence, self.step_size, tuning.SUBBAND_STEPS)
        # The first reports move the chains the most.
        count = tuning.SUBBAND_TRAJECTORIES * (2 if record.rounds <= 3 else 1)
        for refit in range(tuning.REFITS):
            process = self._process() if refit else process
            window = Window(self.likelihood, process.precision, evidence)
            seen = seen if refit else sampling.warm_up(window, seen, 1)
            ends = sampling.draw(window, seen, count if refit else count - 1)[1]
            seen, rows = ends[-1].value, torch.cat([one.value for one in ends], 2)
            mean, spread = process.predicted(rows.view(len(window.precision), -1, rows.shape[3]), 1)
            means.append(mean.view(len(seen), self.taps, self.rank, -1, mean.shape[2]))
            excess, level = window.excess(ends), self.level
            self._refit(process, excess, window.information)
        # A round that fails in rounding is counted as failed, but must not spoil the next.
        self.seen = choose(all_finite(seen), seen, 0.1 * fresh.tile(record.rounds))
        self.step_size = sampling.step_size
        self._follow(process, excess, score)
        samples = self.likelihood.by_subband(torch.cat(means, 3)).transpose(2, 3).contiguous()
        return self._estimate(samples, spread.unflatten(0, (-1, self.taps)).mean(1), level, score)

    def _refit(self, process: Process, excess: Tensor, information: Tensor) -> None:
        found, expected = (
            process.at_antennas(part).unflatten(0, (-1, self.taps))
            for part in (hermitian(excess) + information, information)
        )
        self.level = (
            self.level + self.prior.learn(found, expected, self.record.received[:, -1]).log()
        )

    def _make_room(self) -> Tensor:
        """For one more round, and gives what is left of Y. A fixed channel's gaps go first."""
        received = self.record.received
        if self.record.rounds < self.window:
            return self.seen
        leaving = (received | self.predicts).byte().argmin(1, keepdim=True)
        kept = torch.arange(self.window - 1, device=received.device)
        kept = kept + (kept >= leaving)
        self.record = self.record.only(kept)
        pairs = self.seen.view(*self.seen.shape[:3], -1, 2)
        return pairs.take_along_dim(kept[:, None, None, :, None], 3).flatten(3)

    def _set_level(self) -> None:
        """From the first report, whose beams are the best of many and so exceed their mean gain.

        CQIs at the top of the table only bound it from below, so it rises until one is not.
        """
        beams, record = self.record.beams[:, -1], self.record
        gain = (beams.conj() * (beams @ self.prior.covariances().mean(1).mT)).real.sum((1, 2))
        guess = record.log_cqi[:, -1] - (2 * gain / tuning.MEAN_TO_BEST_GAIN).log()
        heard = record.received[:, -1]
        rise = (guess - self.level).where(heard & record.saturated, 0.0).nan_to_num(0).clamp_min(0)
        self.record = record.raised(rise)
        self.level = guess.where(self.level.isnan() & heard, self.level + rise)

    def _process(self) -> Process:
        record = self.record
        scale = (self.level[:, None] - record.log_cqi).exp().float().where(record.received, 0.0)
        columns = (record.beams * scale.sqrt()[..., None, None]).flatten(1, 2).mT
        error = tuning.MEAN_TO_BEST_GAIN * power_ratio(self.context.settings.ceq_db)
        noise = ((record.noise * scale + error) / (2 * self.rank)).where(record.received, 1.0)
        # A pilot may leave a polarisation empty.
        noise = noise + tuning.LEAST_NOISE
        columns, doppler, noise = (
            x.repeat_interleave(self.taps, 0) for x in (columns, self.doppler, noise)
        )
        covariances = self.prior.covariances().flatten(0, 1) / self.rank
        return Process(columns, covariances, doppler, noise, tuning.SUBBAND_NUGGET)

    def _follow(self, process: Process, excess: Tensor, score: Score) -> None:
        """The channel is taken for fixed."""

    def _long_term(self) -> Tensor | None:
        return None

    def _confidence(
        self, means: Tensor, spread: Tensor, shaped: Estimate, score: Score
    ) -> Confidence:
        """The samples take the learnt prior for certain, so the bound allows for more.

        The richer the channel, the more of that prior is fitted to chance.
        """
        root = torch.linalg.cholesky_ex(spread + 1e-6 * identity_like(spread)).L
        noise = self.context.streams.normal(*means.shape[1:], dtype=means.dtype)
        draws = means + (noise.flatten(1, 3) @ root.mH).view_as(means)
        losses = sampled_losses(
            draws.flatten(0, 1), shaped.subband_spectrum[1][..., 0].flatten(0, 1)
        )
        losses = losses.view(means.shape[:3]).mean(1)
        surprise = self.surprise.fmax(score.surprise / 2) / tuning.SUBBAND_SURPRISE
        filled = 1 / (squared_norm(unit_trace(shaped.covariance)) * spread.shape[1])
        allowance = surprise.clamp_min(1) ** 1.5 * (1 + (filled / tuning.RICH_SHARE).square())
        odds = upper_quantile(losses).logit(1e-7) + (tuning.SUBBAND_ALLOWANCE * allowance).log()
        return Confidence.of(losses.mean(1), odds.sigmoid())

    def _estimate(self, means: Tensor, spread: Tensor, level: Tensor, score: Score) -> Estimate:
        """`means` of H are (trials, subbands, samples, rank, antennas), with `spread` per row."""
        rows, scale = means.flatten(2, 3), (self.rank * level.exp()).nan_to_num(0)
        shapes = hermitian(rows.mH @ rows / rows.shape[2] + spread[:, None])
        covariances = shapes.to(torch.complex128) * scale[:, None, None, None]
        shaped = Estimate(covariances.mean(1), subband_covariance=covariances)
        confidence = self._confidence(means[:, :, -tuning.BOUND_SAMPLES :], spread, shaped, score)
        return Estimate(
            shaped.covariance,
            **confidence.stated([0], [0], self.deficit > tuning.DISCREDITED),
            long_term_covariance=self._long_term(),
            diagnostics={"misfit": self.deficit},
            subband_covariance=covariances,
        ).with_subband_spectrum(*shaped.subband_spectrum)
