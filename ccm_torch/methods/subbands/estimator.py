"""A covariance per subband, from samples of what the UE received on each delay tap."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import hermitian
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.process import Process
from ccm_torch.methods.inference.rounds import Sampling
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.inference.window import Window
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.methods.subbands.bound import Doubt, subband_confidence
from ccm_torch.methods.subbands.likelihood import SubbandEvidence, SubbandLikelihood
from ccm_torch.methods.subbands.record import SubbandRecord
from ccm_torch.methods.subbands.taps import TapPrior, row_amplitudes


class SubbandEstimator(ABC):
    """H(f) = Σ_d exp(−2πj f d / N) H_d, with independent Gaussian taps."""

    STATE: tuple[str, ...] = ("record", "seen", "level", "step_size", "prior", "deficit")
    takes_subbands, history_use = True, "prior"
    predicts: bool
    window: int  # the reports that are kept

    def __init__(self, context: Context) -> None:
        settings, device = context.settings, context.first_pilot.device
        self.context, self.taps = context, settings.subbands or 1
        self.amplitudes = row_amplitudes(settings.ue_antennas, self.taps).to(device)
        self.rank = len(self.amplitudes)
        self.record, self.prior = SubbandRecord.empty(context), TapPrior(context, self.taps)
        self.likelihood = SubbandLikelihood(self.taps, self.amplitudes)
        shape = (len(context.first_pilot), self.taps * self.rank, max(4, settings.chains // 2), 0)
        self.seen = self.record.beams.new_zeros(shape)  # Y, at a wideband CQI of about 1
        self.level = context.first_pilot.real.new_full(shape[:1], torch.nan)  # log tr C
        self.step_size = torch.full(shape[:1], tuning.FIRST_STEP_SIZE, device=device)
        self.deficit = torch.zeros_like(self.step_size)

    @property
    def lasting(self) -> int:
        """How many of the first reports stay for good."""
        return 0

    @property
    @abstractmethod
    def doppler(self) -> Tensor: ...

    @abstractmethod
    def _follow(self, process: Process, excess: Tensor, information: Tensor, score: Score) -> Doubt:
        """Learns from the round how the channel moves."""

    def update(self, report: Report) -> Estimate:
        earlier = self._make_room()
        self.record = self.record.joined(SubbandRecord.of(report, self.context))
        self._set_level(taps := self.prior.covariances())
        process, record = self._process(taps), self.record
        fresh = self.context.streams.normal(*earlier.shape[1:3], 2, dtype=earlier.dtype)
        seen = process.extended(earlier, fresh)
        score = self.likelihood.score(seen[..., -2:], record)
        self.deficit = score.deficit(self.deficit)

        evidence, means = SubbandEvidence.of(record), []
        sampling = Sampling(self.context, evidence, self.step_size, tuning.SUBBAND_STEPS)
        # The first reports move the chains the most.
        count = tuning.SUBBAND_TRAJECTORIES * (2 if record.rounds <= 3 else 1)
        for refit in range(tuning.REFITS):
            process = self._process(self.prior.covariances()) if refit else process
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
        doubt = self._follow(process, excess, window.information, score)
        samples = self.likelihood.by_subband(torch.cat(means, 3)).transpose(2, 3).contiguous()
        return self._estimate(samples, spread.unflatten(0, (-1, self.taps)).mean(1), level, doubt)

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
        first_gap = (gaps := ~(received | self.predicts)).byte().argmax(1, keepdim=True)
        leaving = first_gap.where(gaps.any(1, keepdim=True), self.lasting)
        kept = torch.arange(self.window - 1, device=received.device)
        kept = kept + (kept >= leaving)
        self.record = self.record.only(kept)
        pairs = self.seen.view(*self.seen.shape[:3], -1, 2)
        return pairs.take_along_dim(kept[:, None, None, :, None], 3).flatten(3)

    def _set_level(self, taps: Tensor) -> None:
        """From the first report, whose beams are the best of many and so exceed their mean gain.

        CQIs at the top of the table only bound it from below, so it rises until one is not.
        """
        beams, record = self.record.beams[:, -1], self.record
        gain = (beams.conj() * (beams @ taps.mean(1).mT)).real.sum((1, 2))
        guess = record.log_cqi[:, -1] - (2 * gain / tuning.MEAN_TO_FIRST_GAIN).log()
        heard = record.received[:, -1]
        rise = (guess - self.level).where(heard & record.saturated, 0.0).nan_to_num(0).clamp_min(0)
        self.record = record.raised(rise)
        self.level = guess.where(self.level.isnan() & heard, self.level + rise)

    def _process(self, taps: Tensor) -> Process:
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
        covariances = taps.flatten(0, 1) / self.rank
        return Process(columns, covariances, doppler, noise, tuning.SUBBAND_NUGGET)

    def _of_all_rows(self, per_row: Tensor) -> Tensor:
        """From a figure for one row of each tap to its sum per trial."""
        return self.rank * per_row.view(-1, self.taps).sum(1)

    def _long_term(self) -> Tensor | None:
        return None

    def _estimate(self, means: Tensor, spread: Tensor, level: Tensor, doubt: Doubt) -> Estimate:
        """`means` of H are (trials, subbands, samples, rank, antennas), with `spread` per row."""
        rows, scale = means.flatten(2, 3), (self.rank * level.exp()).nan_to_num(0)
        shapes = hermitian(rows.mH @ rows / rows.shape[2] + spread[:, None])
        covariances = shapes.to(torch.complex128) * scale[:, None, None, None]
        shaped = Estimate(covariances.mean(1), subband_covariance=covariances)
        confidence = subband_confidence(self.context, means, spread, self.amplitudes, shaped, doubt)
        return Estimate(
            shaped.covariance,
            **confidence.stated([0], [0], doubt.withdrawn),
            long_term_covariance=self._long_term(),
            diagnostics={"misfit": self.deficit},
            subband_covariance=covariances,
        ).with_subband_spectrum(*shaped.subband_spectrum)
