"""A round: score the report, sample the channel under each hypothesis, and take the mean."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.batch import all_finite, choose
from ccm_torch.core.linalg import cholesky, identity_like, trace
from ccm_torch.methods.model import hypotheses, sampler
from ccm_torch.methods.model.echoes import Echoes
from ccm_torch.methods.model.estimate import mixed, second_moments, stated
from ccm_torch.methods.model.evidence import Evidence
from ccm_torch.methods.model.likelihood import Likelihood
from ccm_torch.methods.model.memory import LongTerm
from ccm_torch.methods.model.posterior import Noise, Posterior
from ccm_torch.methods.model.prior import HINTED_SHARE, Prior, hints
from ccm_torch.methods.model.process import (
    Conditional,
    Process,
    correlation,
    correlation_slope,
    times,
)
from ccm_torch.methods.model.record import WINDOW, Record
from ccm_torch.methods.model.score import score
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.methods.site import Calibration

TRAJECTORIES = 3  # a round, after one that phases the report in
EARLY_ROUNDS = 6  # the first reports change the most, so round t gets this many / (t + 1) more goes
UNKNOWN_ROWS = 4  # of H, where the rank of C is not known; a band has few strong directions
DOPPLER_STEP = 0.3  # the most that its log moves in a round, since the windows overlap


class FixedChannel:
    """Each hypothesis of each trial runs as a trial of its own, with its share of the chains."""

    STATE: tuple[str, ...] = (
        *("record", "prior", "average", "echoes"),
        *("state", "draws", "log_power", "step_size", "jitter"),
    )
    SETTINGS = ("chains", "best_sector", "site")
    PRESET = "posterior"
    HYPOTHESES: tuple[hypotheses.Hypothesis, ...] = hypotheses.FIXED
    takes_higher_ranks = takes_subbands = takes_subband_ranks = models_averaging = True
    history_use = "prior"

    def __init__(self, context: Context) -> None:
        settings, (trials, antennas, _) = context.settings, context.first_pilot.shape
        self.context, self.count, device = context, len(self.HYPOTHESES), context.codebook.device
        self.site: Calibration = getattr(context.site, self.PRESET)
        table = [(one.white, one.doppler, one.takes_history) for one in self.HYPOTHESES]
        white, self.doppler, takes_history = torch.tensor(table).to(device).repeat(trials, 1).T
        self.taps, self.chains = (
            settings.reported_subbands or 1,
            max(2, settings.chains // self.count),
        )

        # More taps than spare rows resolve the band's fading, and leave a row per UE antenna.
        rank = settings.ue_antennas if self.taps > UNKNOWN_ROWS else context.rank
        # At an unknown rank the rows' powers fall towards the white share.
        self.rows = min(rank or UNKNOWN_ROWS, antennas)
        powers = white[:, None] ** (torch.arange(self.rows, device=device) / self.rows * (not rank))
        self.record = Record.empty(context).repeated(self.count)
        self.likelihood = Likelihood(context, (powers / powers.mean(1, True)).sqrt())

        start, self.history = hints(context)
        self.takes_history = takes_history[:, None, None]
        start, past = start.repeat_interleave(self.count, 0), self._history()
        start = start + HINTED_SHARE * (past - trace(past)[:, None, None] * start)
        self.prior = Prior(context, start, white)
        self.average = hypotheses.ModelAverage(trials, self.site.weights, self.taps, device)
        self.echoes = Echoes(context)
        root = cholesky(self.prior.covariances(past).flatten(0, 1) / self.rows)
        draws = times(self._normal(2 * TRAJECTORIES * self.chains, antennas), root.mH)
        self.state = draws[:, :, : self.chains].contiguous()
        self.draws = self.likelihood.by_subband(draws)  # of the next round's H
        self.log_power = torch.full_like(white, torch.nan, dtype=torch.float64)  # of tr C
        self.step_size = torch.full_like(white, 1 / sampler.LEAPFROG_STEPS)
        self.jitter = torch.zeros_like(white)  # the variance that interference adds to a log CQI

    def update(self, report: Report) -> Estimate:
        self.echoes.add(report)
        estimate = self.absorb(Record.of(report, self.context))
        self.echoes.expect(estimate)
        return estimate

    def absorb(self, newest: Record) -> Estimate:
        received, newest = newest.received[:, 0], newest.repeated(self.count)
        self._join(self._with_intake(replace(newest, jitter=self.jitter[:, None])))
        heard = newest.received[:, 0]
        self.log_power = newest.log_cqi[:, 0].where(heard & self.log_power.isnan(), self.log_power)
        if newest.intake is not None:  # a pilot whose report was lost gets a usual CQI as its unit
            own, usual = self.record.log_cqi, self.log_power - math.log(self.context.ports.size)
            self.record = replace(self.record, log_cqi=own.where(~own.isnan(), usual[:, None]))
        scores, excess = score(self.likelihood, self._evidence(), self.draws, self.average.weights)
        # Until a CQI has both its ends, the prediction of the newest sets the scale.
        self._rescale(excess * (heard & ~self.record.closed[:, :-1].flatten(1).any(1)))
        nats, promised = scores.view(2, -1, self.count)
        self.average.add(nats, promised, received)
        refuted = self.average.refuted
        self._restart(refuted)

        extra = EARLY_ROUNDS // (self.record.rounds + 1)
        for _ in range(1 + extra):
            process, samples, log_scales = self._sample(self._evidence(), extra)
            given, later = (
                process.conditional(samples.value, samples.slope),
                self._when_served(process),
            )
            self._learn_doppler(process, samples)
            self.prior.learn(given, self._history(), self.doppler, heard)
        self._rescale(log_scales.mean(1))
        log_scales = log_scales - log_scales.mean(1, keepdim=True)
        # The next report is of the round after this one's, but the beam is used later still.
        if later:
            self.draws = self._drawn(given, log_scales)
            given = later.conditional(samples.value, samples.slope)
        draws = self._drawn(given, log_scales)
        self.draws = self.draws if later else draws
        return self._estimate(given, draws, refuted)

    def _sample(self, evidence: Evidence, extra: int) -> tuple[Process, sampler.Chains, Tensor]:
        prior = self.prior.covariances(self._history()) / self.rows
        stiffness = evidence.stiffness(self.context.ports.size)
        process = Process(prior, evidence.beams, stiffness, self._kernel())
        posterior = Posterior(process, self.likelihood, evidence)
        value = process.entered(self.state, self._normal(self.chains, self.record.width))
        noise = self._noise(1 + TRAJECTORIES + 2 * extra, value)
        value, step_size = posterior.warmed_up(value, self.step_size, noise[: 1 + extra])
        posterior = posterior.near(value)
        samples, self.step_size = posterior.sampled(value, step_size, noise[1 + extra :])
        value = samples.value[:, :, -self.chains :].contiguous()
        # A round that fails in rounding is counted as failed, but must not spoil the next.
        state = process.state(value)
        self.state = choose(all_finite(state), state, self._normal(self.chains, 1) / state.shape[3])
        log_gains = posterior.log_gains(value)
        self.jitter, by_round = evidence.jitter(log_gains, self.jitter)
        self.record = replace(self.record, jitter=by_round)
        return process, samples, evidence.log_scale(log_gains)[:, 0, :, 0]

    def _estimate(self, given: Conditional, draws: Tensor, refuted: Tensor) -> Estimate:
        means, centres = map(self.likelihood.by_subband, (given.means, given.centres))
        moments = self.rows * second_moments(means, centres, given)
        shapes, traces = mixed(moments, self.log_power, self.average.weights)
        traces = traces.where(~traces.isnan(), trace(self.history))  # never heard
        covariances, subbands = shapes * traces.view(-1, 1, 1, 1), self.likelihood.subbands
        credence = self.echoes.credence * ~(refuted | self.echoes.refuted)
        estimate = stated(covariances, draws, self.average, credence, bool(subbands), self.site)
        estimate.diagnostics["suspect"] = self.echoes.suspect
        return estimate

    def _drawn(self, given: Conditional, log_scales: Tensor) -> Tensor:
        """Antithetic pairs about the end of each trajectory, each chain at its own scale."""
        ends = given.means.unflatten(2, (-1, 2, self.chains))[:, :, -TRAJECTORIES:, 1]
        ends, spread = self.likelihood.by_subband(ends.flatten(2, 3).contiguous()), given.spread
        # All hypotheses draw the same noise, which keeps it out of their comparison.
        noise = self.context.streams.normal(1, *ends.shape[1:], dtype=ends.dtype).flatten(2, 4)
        root = cholesky(spread + 1e-6 / spread.shape[1] * identity_like(spread)).mH
        noise = (noise @ root.unflatten(0, (-1, self.count))).view(ends.shape)
        noise = noise * self.likelihood.row_amplitudes
        scales = (-log_scales / 2).exp().tile(2 * TRAJECTORIES)[:, None, None, :, None]
        return torch.cat([ends + noise, ends - noise], 3) * scales

    def _evidence(self) -> Evidence:
        return Evidence.of(self.record, self.log_power, self.context, self.rows)

    def _history(self) -> Tensor:
        return torch.mul(self.history.repeat_interleave(self.count, 0), self.takes_history)

    def _with_intake(self, newest: Record) -> Record:
        """A UE's filter starts from its first pilot, and takes in those whose reports are lost."""
        if newest.intake is None:
            return newest
        sent = self.record.rounds + 1 - self.context.settings.delay
        intake = newest.intake if sent > 1 else torch.full_like(newest.intake, float(sent == 1))
        return replace(
            newest, intake=intake, log_cqi=newest.log_cqi.where(newest.received, torch.nan)
        )

    def _join(self, newest: Record) -> None:
        self.record = self.record.joined(newest)

    def _learn_doppler(self, process: Process, samples: sampler.Chains) -> None:
        """A fixed channel has none."""

    def _kernel(self) -> Tensor | None:
        return None

    def _when_served(self, process: Process) -> Process | None:
        return None

    def _restart(self, changed: Tensor) -> None:
        """A fixed channel cannot have `changed`, so only its bound is withdrawn."""

    def _rescale(self, excess: Tensor) -> None:
        """So that gains which had that `excess` over the CQIs, as a log, meet them."""
        self.log_power = self.log_power - excess.nan_to_num(0, 0, 0)

    def _normal(self, chains: int, size: int) -> Tensor:
        shape = (self.count, self.taps * self.rows, chains, size)
        return self.context.streams.normal(*shape, dtype=torch.complex64).flatten(0, 1)

    def _noise(self, trajectories: int, value: Tensor) -> Noise:
        """Drawn at once, since for few users a draw costs more in calls than in arithmetic."""
        chains = trajectories * self.chains
        lotteries = self.context.streams.uniform(self.count, chains).float().flatten(0, 1)
        momenta = self._normal(chains, value.shape[3]).split(self.chains, 2)
        return [*zip(momenta, lotteries.split(self.chains, 1), strict=True)]


class MovingChannel(FixedChannel):
    """It keeps a window of reports and a long-term covariance, and starts anew after a change."""

    STATE = (*FixedChannel.STATE, "long_term", "doppler")
    PRESET, HYPOTHESES = "tracker", hypotheses.MOVING
    predicts, window_rounds = True, WINDOW

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.state = self.state[..., :0]
        self.long_term = LongTerm(self.history, WINDOW)

    def absorb(self, newest: Record) -> Estimate:
        estimate = super().absorb(newest)
        self.long_term.add(estimate.covariance, newest.received[:, 0])
        vars(estimate)["long_term_covariance"] = self.long_term.covariance
        return estimate

    def _join(self, newest: Record) -> None:
        by_round = self.state.unflatten(3, (self.record.rounds, self.record.width))
        self.record = self.record.at(slice(None), slice(1 - WINDOW, None)).joined(newest)
        more = self.record.width - by_round.shape[4]  # after the first report of a higher rank
        self.state = pad(by_round[..., 1 - WINDOW :, :], (0, more)).flatten(3)

    def _phases(self) -> Tensor:
        rounds = torch.arange(self.record.rounds + 1, device=self.doppler.device)
        return torch.mul(self.doppler[:, None, None], rounds[:, None] - rounds)

    def _kernel(self) -> Tensor:
        return correlation(self._phases())

    def _when_served(self, process: Process) -> Process | None:
        if not (delay := self.context.settings.delay):
            return None
        phases = self._phases()[:, -1:, :-1] + delay * self.doppler[:, None, None]
        return process.towards(correlation(phases))

    def _learn_doppler(self, process: Process, samples: sampler.Chains) -> None:
        """A step of Fisher scoring in its log."""
        change = correlation_slope(self._phases()[:, :-1, :-1])
        slope, information = process.along(change, samples.value, samples.slope)
        step = DOPPLER_STEP * (slope / (information + 1 / DOPPLER_STEP)).nan_to_num(0).clamp(-1, 1)
        doppler = self.doppler * (step * self.record.received[:, -1]).exp()
        self.doppler = doppler.clamp(hypotheses.STANDING, torch.pi)

    def _restart(self, changed: Tensor) -> None:
        """All hypotheses but the best start anew, since the alarm may be false."""
        best = self.average.log_weights.argmax(1, keepdim=True)
        anew = (changed[:, None] & (torch.arange(self.count, device=best.device) != best)).flatten()
        earlier, newest = self.record.received.tensor_split([-1], 1)
        earlier = earlier & ~anew[:, None]
        self.record = replace(self.record, received=torch.cat([earlier, newest], 1))
        self.state = self.state * earlier.repeat_interleave(self.record.width, 1)[:, None, None]
        self.prior.restart(anew)
        self.average.restart(changed)
        self.long_term.restart(changed)
        self.history = self.long_term.history

    def _rescale(self, excess: Tensor) -> None:
        super()._rescale(excess)
        self.state = self.state * (-excess.nan_to_num(0, 0, 0) / 2).exp().view(-1, 1, 1, 1)
