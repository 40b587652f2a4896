"""The posterior mean of HᴴH, from chains that are carried from round to round."""

from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, as_reals, hermitian, squared_norm
from ccm_torch.methods import tuning
from ccm_torch.methods.inference.confidence import Confidence, sampled_losses
from ccm_torch.methods.inference.evidence import Evidence
from ccm_torch.methods.inference.likelihood import Likelihood
from ccm_torch.methods.inference.record import Record
from ccm_torch.methods.inference.rounds import Sampling
from ccm_torch.methods.inference.sampler import Chains, times
from ccm_torch.methods.inference.score import Score
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.posterior.fit_check import fits_no_fixed_channel, misfit
from ccm_torch.methods.posterior.history import HistoryPrior
from ccm_torch.methods.posterior.mean import anchored_spectrum, steadied_mean
from ccm_torch.methods.posterior.prior import Prior, TrialPrior
from ccm_torch.methods.posterior.sceptics import Sceptics
from ccm_torch.methods.posterior.sectors import first_sector, sector_logits
from ccm_torch.methods.posterior.target import Posterior
from ccm_torch.methods.protocols import Context, Estimate, Report


class PosteriorMean:
    """Samples H, (rank, antennas), given the reports. It needs no bound on the scale of C."""

    STATE = (
        "channels",
        "record",
        "level",
        "scales",
        "step_size",
        "trust",
        "mean",
        "deficit",
        "lead",
    )
    SETTINGS = ("chains", "best_sector", "site")
    takes_higher_ranks, history_use = True, "prior"

    def __init__(self, context: Context) -> None:
        trials, antennas, _ = context.first_pilot.shape
        settings, constants = context.settings, context.site.prior
        device = context.first_pilot.device
        rank = min(context.rank or tuning.ROWS_AT_UNKNOWN_RANK, antennas)
        self.context, self.record = context, Record.empty(context)
        self.prior = Prior.of(context.panel, rank, context.rank is not None, constants, device)
        self.likelihood = Likelihood.of(context.ports, power_ratio(settings.ceq_db), device)
        first, self.history = first_sector(context), None
        self.trust = torch.zeros(trials, device=device)  # in the history
        if context.historical_covariance is not None:
            self.history = HistoryPrior(context, None if first is None else first.sum(1))
            self.trust = self.history.trust()
        self.deficit = self.lead = torch.zeros_like(self.trust)
        self.level = context.first_pilot.real.new_full((trials,), torch.nan)  # log(g₀ / η)
        self.scales = self.trust.new_ones(trials, settings.chains)  # each one's gains over that
        self.step_size = torch.full_like(self.trust, tuning.FIRST_STEP_SIZE)
        self.mean = context.first_pilot.new_zeros(trials, antennas, antennas)  # at trace 1
        self.sceptics = Sceptics(settings.chains, rank, antennas, device)
        self.trial_prior = TrialPrior(torch.ones_like(self.trust)[:, None, None])
        channels = context.streams.normal(rank, settings.chains, antennas, dtype=torch.complex64)
        if first is not None:
            logits = sector_logits(context, self.prior.beams)
            self.trial_prior = replace(
                self.trial_prior, sector_logits=logits, first_sector=first[:, None]
            )
            pilot = context.first_pilot * squared_norm(context.first_pilot).rsqrt()[:, None, None]
            inside = pilot @ pilot.mH * (pilot.shape[2] * first.sum(1))[:, None, None]
            channels = channels + times(channels, inside.to(channels.dtype))
        self.channels = channels * as_reals(channels).square().sum((1, 3), keepdim=True).rsqrt()

    def update(self, report: Report) -> Estimate:
        self.record = record = self.record.joined(Record.of(report, self.context))
        self.level = record.first_level(self.level)
        evidence = Evidence.of(record, self.level, self.context)
        self._score(evidence)
        unprobed, sharpening = record.unprobed(), self._sharpening()
        sharpened = Evidence.of(record, self.level, self.context, sharpening[:, None])
        samples, (*_, chains) = self._sample(sharpened, unprobed)
        self.channels, log_scales = chains.value, evidence.log_scale(chains.gains)
        log_traces = as_reals(chains.value).square().sum((1, 3)).log() - log_scales
        log_traces = log_traces - self.level[:, None]
        self.level = self.level + log_scales.mean(1)
        self.scales = (log_scales - log_scales.mean(1, keepdim=True)).exp()

        samples = samples * squared_norm(samples).rsqrt()[..., None, None]
        by_rows = samples.transpose(1, 2).contiguous()
        plain = TrialPrior(self.trial_prior.angular_share)
        sparsity = self.prior.evaluate(by_rows, plain, False).sparsity[..., 0]
        if self.history:
            self.trust = self.history.trust(self.sceptics.parted(samples)[1])
        doubt = self.sceptics.doubt(sparsity, unprobed, self.trust)
        weights = self.sceptics.weights(sparsity, doubt, self.trust)
        self.mean = steadied_mean(samples, weights, self.mean, evidence)
        shares, vectors = anchored_spectrum(self.mean, evidence, self.trust)
        by_chain = weights.unflatten(1, (-1, log_traces.shape[1])).sum(1)
        values = shares * (by_chain * log_traces).sum(1, keepdim=True).exp()
        beam = vectors[..., 0]
        losses = sampled_losses(samples, beam)
        expected = (losses * weights).sum(1)
        bound = self.sceptics.bound(losses, weights, doubt, sharpening)
        bound = self._widened(bound, record.aim(beam))
        confidence = self._confidence(expected, bound, sparsity.mean(1), beam, evidence)
        rows = (vectors * shares[:, None].sqrt()).mH
        energy = misfit(self.context, self.likelihood, evidence, rows)
        moved = fits_no_fixed_channel(energy, evidence, self.context.rank, self.lead)
        moved, site = moved | (self.deficit > tuning.DISCREDITED), self.context.site.confidence
        return Estimate(
            hermitian((vectors * values[:, None]) @ vectors.mH),
            **confidence.stated(site.posterior_mean, site.posterior_bound, moved),
            diagnostics=vars(confidence) | {"misfit": energy},
        ).with_spectrum(values, vectors)

    def _score(self, evidence: Evidence) -> None:
        predicted = times(self.channels, evidence.record.pilots[:, -1].mT)
        predicted = predicted * self.scales.rsqrt()[:, None, :, None]
        score = Score.of(self.context, self.likelihood, predicted, evidence)
        self.deficit, self.lead = score.deficit(self.deficit, strict=True), score.lead(self.lead)

    def _sharpening(self) -> Tensor:
        """Once the reports have cornered the chains, those can bear sharper ones."""
        _, rank, _, antennas = self.channels.shape
        single = (self.record.received & (self.record.ri == 1)).sum(1)
        return (single / (tuning.CORNERED * max(rank, 2) * antennas)).clamp(1, tuning.SHARPENING)

    def _sample(self, evidence: Evidence, unprobed: Tensor) -> tuple[Tensor, list[Chains]]:
        rounds, rank = evidence.record.rounds, self.channels.shape[1]
        trial = replace(self.trial_prior, tilt=self.sceptics.tilt(unprobed))
        believers = ~self.sceptics.mask
        if self.history:
            trial = replace(
                trial,
                angular_share=self.history.angular_share(self.trust[:, None] * believers),
                precision=rank * self.history.precision(self.trust),
                has_history=self.history.present[:, None] & believers,
            )
        count = tuning.TRAJECTORIES + tuning.EARLY_TRAJECTORIES // (rounds + 2) + (rank == 1)
        warm_up = int(tuning.WARM_UP_SHARE * count)
        sampling = Sampling(self.context, evidence, self.step_size, tuning.LEAPFROG_STEPS)
        posterior = Posterior(self.likelihood, self.prior, trial, evidence, self.channels)
        channels = sampling.warm_up(posterior, self.channels, warm_up)
        if rounds <= 2:  # the first reports move the chains far from where the mass was fitted
            posterior = Posterior(self.likelihood, self.prior, trial, evidence, channels)
        drawn = sampling.draw(posterior, channels, count - warm_up)
        self.step_size = sampling.step_size
        return drawn

    def _widened(self, bound: Tensor, aim: Tensor) -> Tensor:
        """Behind pilots that miss the beam, the samples understate the loss by more per row."""
        missed, rows = (1 - aim / tuning.WELL_AIMED).clamp_min(0), self.channels.shape[1]
        extra = tuning.UNAIMED_ALLOWANCE * rows * missed * bound
        return (bound + extra) / (1 + extra)

    def _confidence(
        self, mean: Tensor, bound: Tensor, sparsity: Tensor, beam: Tensor, evidence: Evidence
    ) -> Confidence:
        """With the features that a site's weights apply to."""
        _, rank, _, antennas = self.channels.shape
        reports = self.record.received.sum(1).clamp_min(1)
        first = ((1 - reports) / tuning.FIRST_REPORTS).exp()
        found = Confidence.of(
            mean,
            bound,
            first,
            (-reports / (tuning.SETTLING * rank * antennas)).exp(),
            (1 - first) * (tuning.RICH_SPARSITY - sparsity).clamp_min(0),
            evidence.blur,
            torch.full_like(sparsity, rank > 1),
            torch.full_like(sparsity, self.context.rank is None),
        )
        # The weights know only reports of rank 1 on pilots that follow the beam. Others are
        # left uncorrected.
        single = 1 - (self.record.ri > 1).sum(1) / reports
        references = self.record.pilots[:, -2:, 0].to(beam.dtype)
        aim = abs2((references.conj() * beam[:, None]).sum(2)) / abs2(references).sum(2)
        aimed = (aim > tuning.WELL_AIMED).any(1) | (reports <= tuning.FIRST_REPORTS)
        return replace(found, features=found.features * (single * aimed)[:, None])
