"""The tracker: it predicts the next round's channel from a sliding window of reports."""

from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import eigh_descending, hermitian, identity_like, unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.confidence import Confidence, sampled_losses, upper_quantile
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.inference.motion import Motion, since_jump
from ccm_torch.methods.inference.pilots import UncertaintyPilots
from ccm_torch.methods.inference.process import Process
from ccm_torch.methods.inference.record import Record
from ccm_torch.methods.inference.rounds import Sampling
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.inference.window import Window
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.methods.tracker.long_term import LongTerm
from ccm_torch.methods.tracker.memory import Memory


class Tracker:
    """Rows of H(t) are Gaussian with the covariance k(t − t′) · R. Both k and R are learnt."""

    STATE = ("record", "seen", "level", "step_size", "long_term", "motion", "memory", "deficit")
    SETTINGS = ("chains", "site")
    predicts, takes_higher_ranks, window_rounds, history_use = True, True, tuning.WINDOW, "prior"

    def __init__(self, context: Context) -> None:
        trials, antennas, _ = context.first_pilot.shape
        settings, device = context.settings, context.first_pilot.device
        self.context, self.rank = context, min(context.rank or tuning.TRACKED_ROWS, antennas)
        self.likelihood = Likelihood.of(context.ports, power_ratio(settings.ceq_db), device)
        self.record, self.long_term = Record.empty(context), LongTerm(context)
        self.seen = self.record.pilots.new_zeros(trials, self.rank, settings.chains, 0)  # Y
        self.level = context.first_pilot.real.new_full((trials,), torch.nan)  # log(g₀ / η)
        self.step_size = torch.full((trials,), tuning.FIRST_STEP_SIZE, device=device)
        self.motion = Motion(context.site.tracker, self.step_size)
        self.memory = Memory(self.long_term.recent)
        self.deficit = torch.zeros_like(self.step_size)

    def update(self, report: Report) -> Estimate:
        context, ports = self.context, report.pilot.shape[2]
        self.record = record = self.record.joined(Record.of(report, context), tuning.WINDOW)
        self.level = record.first_level(self.level)
        noise = (record.noise / self.rank).where(record.received, 1.0)
        prior = self.memory.prior(self.long_term.prior(), self.motion.doppler)
        process = Process(record.columns, prior / self.rank, self.motion.doppler, noise)
        # The process holds the noise floor itself, so the reports need no softening for it.
        quiet = replace(record, noise=torch.zeros_like(record.noise))
        sharpening = torch.where(record.ri == 1, tuning.SHARPENING, 1.0)  # chains stick on layers
        evidence = Evidence.of(quiet, self.level, context, sharpening)
        earlier = self.seen[..., self.seen.shape[3] - (record.rounds - 1) * ports :]
        fresh = context.streams.normal(*earlier.shape[1:3], ports, dtype=earlier.dtype)
        seen = process.extended(earlier, fresh)
        score = Score.of(context, self.likelihood, seen[..., -ports:], evidence)
        self.deficit = score.deficit(self.deficit)

        sampling = Sampling(context, evidence, self.step_size, tuning.WINDOW_STEPS)
        window = Window(self.likelihood, process.precision, evidence)
        # While the window fills, each report changes the most, and a trajectory costs the least.
        spare = (tuning.WINDOW - record.rounds) // tuning.ROUNDS_PER_TRAJECTORY
        count = tuning.WINDOW_TRAJECTORIES - (self.rank > 2) + spare
        samples, ends = sampling.draw(window, sampling.warm_up(window, seen, 1), count - 1)
        chains = ends[-1]
        # A round that fails in rounding is counted as failed, but must not spoil the next.
        self.seen = choose(all_finite(chains.value), chains.value, 0.1 * fresh.tile(record.rounds))
        self.step_size = sampling.step_size
        self.level = self.level + evidence.log_scale(chains.gains).mean(1)
        rows = samples.flatten(1, 2)
        by_port = process.spatial.diagonal(dim1=1, dim2=2).real[:, -ports:]
        aimed = 2 * by_port.amax(1) > by_port.sum(1)
        self._learn(process, rows, window.excess(ends), score, aimed)
        means, spread = process.predicted(rows, ahead=1)
        shape = hermitian(spread.baddbmm(means.mH, means, alpha=1 / rows.shape[1]))
        self._restart(changed := self.motion.has_jumped(score, aimed))
        self.memory.add(shape, changed)
        return self._estimate(shape, means, spread)

    def _learn(
        self, process: Process, rows: Tensor, excess: Tensor, score: Score, aimed: Tensor
    ) -> None:
        received = self.record.received[:, -1]
        weights = self.record.received / self.record.received.sum(1, keepdim=True).clamp_min(1)
        recent = process.mean_covariance(rows, weights)
        in_white = process.white_slope(excess, 1 / (self.rank * recent.shape[1]))
        self.motion.learn(
            self.rank * process.doppler_slope(excess), score.surprise, received, aimed
        )
        self.long_term.learn(recent, self.rank * in_white, received & all_finite(recent))

    def _restart(self, changed: Tensor) -> None:
        self.record = replace(self.record, received=since_jump(self.record.received, changed))
        self.long_term.restart(changed)

    def _estimate(self, shape: Tensor, means: Tensor, spread: Tensor) -> Estimate:
        context = self.context
        scale = self.rank * (-self.level).exp()
        scale = scale.where(~scale.isnan(), self.long_term.sample_count > 0)  # never heard
        covariance = shape.to(torch.complex128) * scale[:, None, None]
        spectrum = eigh_descending(covariance)
        root = torch.linalg.cholesky_ex(spread + 1e-6 * identity_like(spread)).L
        draws = means.baddbmm(context.streams.normal(*means.shape[1:], dtype=means.dtype), root.mH)
        losses = sampled_losses(draws.unflatten(1, (-1, self.rank)), spectrum[1][..., 0])
        odds = upper_quantile(losses).logit(1e-7)
        confidence = Confidence.of(
            losses.mean(1),
            (odds + self.motion.allowance(self.record.received.sum(1)).log()).sigmoid(),
            (-self.motion.reports / tuning.WINDOW).exp(),
            self.motion.surprise.clamp(0.1, 1.0).log(),
            self.motion.surprise.clamp_min(1.0).log(),
            self.motion.doppler.tanh(),
            torch.full_like(scale, context.rank is None),
            torch.full_like(scale, self.rank > 1),
        )
        site, lost = context.site.confidence, self.deficit > tuning.DISCREDITED
        long_term = unit_trace(self.long_term.settled.to(torch.complex128))
        return Estimate(
            covariance,
            **confidence.stated(site.tracker_mean, site.tracker_bound, lost),
            long_term_covariance=long_term,
            diagnostics=vars(confidence),
        ).with_spectrum(*spectrum)


class TrackerPilots(UncertaintyPilots):
    """With a stronger reference, since the beam itself is less sure."""

    STATE, SETTINGS = UncertaintyPilots.STATE, UncertaintyPilots.SETTINGS

    def _boost(self, context: Context) -> float:
        constants = context.site.tracker
        return constants.reference_boost if context.rank else constants.wideband_boost
