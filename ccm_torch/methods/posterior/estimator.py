"""The posterior mean of HᴴH, from chains that are carried from round to round."""

import torch
from torch import Tensor

from ccm_torch.core.batch import choose
from ccm_torch.core.linalg import eigh_descending, hermitian, squared_norm
from ccm_torch.methods.posterior.confidence import beam_confidence
from ccm_torch.methods.posterior.likelihood import Evidence, Likelihood
from ccm_torch.methods.posterior.prior import Prior
from ccm_torch.methods.posterior.sampler import Target, restart_stuck, trajectory, whiten
from ccm_torch.methods.posterior.trust import exactness, power_ratio, weigh_reports
from ccm_torch.methods.protocols import Context, Estimate, Report
from ccm_torch.nr.atoms import align_to_report

ROWS_AT_UNKNOWN_RANK = 4
TRAJECTORIES = 5  # per round, plus EARLY_TRAJECTORIES / (round + 2)
EARLY_TRAJECTORIES = 20
WARM_UP_SHARE = 0.35  # of the trajectories, over which the newest report is phased in
FIRST_SHARPNESS = 0.2
FIRST_STEP_SIZE = 0.25


class PosteriorMean:
    """Samples H, (rank, antennas), given the reports. It needs no bound on the scale of C."""

    def __init__(self, context: Context) -> None:
        trials, antennas, _ = context.first_pilot.shape
        settings, device = context.settings, context.first_pilot.device
        rank = min(context.rank or ROWS_AT_UNKNOWN_RANK, antennas)
        self.context = context
        self.prior = Prior.of(context.panel, rank, context.rank is not None, device)
        self.likelihood = Likelihood.of(context.ports, power_ratio(settings.ceq_db), device)
        self.channels = context.streams.normal(
            rank, settings.chains, antennas, dtype=torch.complex64
        ) * ((rank * antennas) ** -0.5)
        self.pilots = self.channels.new_zeros(trials, antennas, 0)  # aligned, over √(η · unit)
        self.floor = self.pilots.real.new_zeros(trials, 0)
        self.received = self.floor > 0
        self.step_size = self.floor.new_full((trials,), FIRST_STEP_SIZE)
        self.unit = context.first_pilot.real.new_zeros(trials)  # keeps single precision in range
        self.gain = self.floor.new_full((trials,), 0.1)  # typical g₀ of the chains
        self.energy = torch.zeros_like(self.gain)  # the lower, the better they explain the reports

    def update(self, report: Report) -> Estimate:
        self._record(report)
        evidence = weigh_reports(
            self.context.settings, self.context.rank, self.received, self.floor, self.gain
        )
        samples, log_scales = self._sample(evidence)
        self.gain = torch.where(report.received, log_scales.mean(1).exp(), self.gain)

        power = squared_norm(samples)
        samples = (samples * power.rsqrt()[..., None, None]).to(torch.complex128)
        rows = samples.flatten(1, 2)
        shape = hermitian(rows.mH @ rows) / samples.shape[1]
        trace = (power.log() - log_scales).mean(1).exp() / self.unit
        predicted, bound = beam_confidence(
            samples, eigh_descending(shape)[1][..., 0], self.received.sum(1), exactness(evidence)
        )
        return Estimate(
            shape * trace[:, None, None], predicted_precision=predicted, precision_bound=bound
        )

    def _record(self, report: Report) -> None:
        context = self.context
        aligned = align_to_report(report.pilot, context.codebook.T[report.pmi])
        power = squared_norm(aligned) / report.cqi
        self.unit = torch.where(report.received & (self.unit == 0), power, self.unit)
        pilot = aligned * (report.cqi * self.unit).rsqrt()[:, None, None]
        pilot = choose(report.received, pilot, pilot.new_zeros(())).to(self.pilots.dtype)
        noise = power_ratio(context.settings.snr_db) / pilot.shape[1]
        floor = noise * squared_norm(pilot) / squared_norm(context.first_pilot).float()
        self.pilots = torch.cat([self.pilots, pilot], 2)
        self.floor = torch.cat([self.floor, floor[:, None]], 1)
        self.received = torch.cat([self.received, report.received[:, None]], 1)

    def _whitened(self, evidence: Evidence) -> tuple[Target, Tensor]:
        stiffness = evidence.sharpness[:, 0] / self.gain[:, None]
        return whiten(self.likelihood, self.prior, self.channels, self.pilots, stiffness)

    def _sample(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Samples of H, (trials, samples, rank, antennas), and the `log_scale` of each."""
        streams, rounds = self.context.streams, self.received.shape[1]
        count = TRAJECTORIES + EARLY_TRAJECTORIES // (rounds + 2)
        warm_up = int(WARM_UP_SHARE * count)
        target, position = self._whitened(evidence)
        for done in range(warm_up):
            tempered = evidence.tempered(FIRST_SHARPNESS ** (1 - done / warm_up))
            chains = target.at(position, tempered)
            chains, self.step_size = trajectory(target, tempered, chains, self.step_size, streams)
            position = chains.position
        if rounds <= 2:  # the first reports move the chains far from where the mass was fitted
            self.channels = target.channels(position)
            target, position = self._whitened(evidence)

        chains, samples, log_scales = target.at(position, evidence), [], []
        for done in range(count - warm_up):
            chains = restart_stuck(chains, streams) if done < 2 else chains
            chains, self.step_size = trajectory(target, evidence, chains, self.step_size, streams)
            samples.append(target.channels(chains.position))
            log_scales.append(evidence.log_scale(chains.gains)[..., 0])
        self.channels, self.energy = samples[-1], chains.energy.mean(1)
        return torch.cat(samples, 2).transpose(1, 2), torch.cat(log_scales, 1)
