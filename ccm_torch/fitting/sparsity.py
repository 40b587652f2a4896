"""How sparse a site's channels are: the prior's weights on the sparsity, by maximum likelihood."""

import itertools
from dataclasses import replace

import torch

from ccm_torch.core.devices import CPU
from ccm_torch.fitting.probes import Portion
from ccm_torch.methods.posterior.prior import SPARSITIES, Prior, TrialPrior
from ccm_torch.methods.site import PriorConstants

SPREADS = (0.15, 0.2, 0.3, 0.4, 0.6)


def fit_sparsity(portion: Portion, constants: PriorConstants) -> PriorConstants:
    """From the narrowband channels. The rows of any other are no sample of the prior."""
    energies = []
    for scenario, trials in portion:
        if scenario.rank:
            channels = next(iter(scenario.source.snapshots(trials, 1))).factors
            prior = Prior.of(scenario.panel, scenario.rank, True, constants, CPU)
            rows = (channels / channels.abs().amax((1, 2), keepdim=True)).to(torch.complex64)
            belief = prior.evaluate(
                rows[:, :, None].contiguous(), TrialPrior(torch.ones(1, 1, 1)), False
            )
            energies.append((scenario, belief.angular))

    def log_likelihood(candidate: PriorConstants) -> float:
        total = 0.0
        for scenario, angular in energies:
            prior = Prior.of(scenario.panel, scenario.rank or 1, True, candidate, CPU)
            total += float(
                (prior.log_weights - angular[:, None] * prior.sparsities).logsumexp(1).sum()
            )
        return total

    candidates = [
        replace(constants, typical_sparsity=typical, sparsity_spread=spread)
        for typical, spread in itertools.product((0.01, *SPARSITIES[1:]), SPREADS)
    ]
    return max(candidates, key=log_likelihood) if energies else constants
