"""Each report against what was predicted of it, before it is used."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ccm_torch.methods.model.beams import BeamFit
from ccm_torch.methods.model.evidence import TAIL_DEGREES, Evidence
from ccm_torch.methods.model.hypotheses import MEMORY, VARIANCE_INFLATION
from ccm_torch.methods.model.layers import LayerFit, Shortlists
from ccm_torch.methods.model.likelihood import Likelihood

CHANCE_SPREAD = 0.5  # the least standard deviation of a log CQI under chance: about a CQI step


def score(
    likelihood: Likelihood, evidence: Evidence, draws: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The log probability of the newest report under `draws` of H, over that under chance.

    It shares a first axis with the score that the draws promise, which is its mean under them.
    Also the log of the wideband gain that they predict, over the reported one.
    """
    record, cases = evidence.record.at(slice(None), slice(-1, None)), evidence.sharpness.shape[:2]
    # The draws stand in for the channel of the few earlier rounds that a UE averages over.
    lags = evidence.averaging.lags if evidence.averaging else 1
    beams = evidence.record.beams[:, -lags:] * evidence.scale[:, -lags:, None, None]
    measured = (draws.flatten(1, 3) @ beams.flatten(1, 2).mT).view(*draws.shape[:4], -1)
    measured = evidence.averaging.newest()(measured) if evidence.averaging else measured
    measured = likelihood.turned(measured, record)
    sharpness, floor = (x[..., -1].flatten(0, 1) for x in (evidence.sharpness, evidence.floor))

    single = BeamFit(likelihood.rivals, measured, record.compared, floor[..., None])
    leads = single.leads[..., 0]
    gains = single.gains[..., 0] + leads.amax(0)
    nats = _of_pmi(leads / gains, likelihood.rivals.log_counts, sharpness)
    if record.max_rank > 1:
        lists = (
            Shortlists.of_co_phases(record)
            if likelihood.subbands
            else Shortlists.spread_evenly(likelihood.context.catalogue, record)
        )
        layered, higher = LayerFit(lists, measured), lists.ranks > 1
        leads = layered.relative_leads.permute(2, 0, 1)
        merits, evenly = (leads - leads.amax(0)).exp(), torch.zeros_like(leads[:, :1, 0])
        nats = _of_pmi(merits, evenly, sharpness).where(higher[:, 0], nats)
        gains = (layered.gains[..., 0] * leads.amax(0).exp() + floor).where(higher, gains)

    log_gains = likelihood.log_gains(gains.view(*cases, -1, 1), record)[0][..., 0]
    nats = nats.view(2, *cases).sum(2) + _of_cqis(log_gains, evidence, weights).sum(2)
    odds = nats.double().exp()
    # About once in its memory a report follows chance, even where the model holds.
    nats = (odds + (1 - odds) / MEMORY).log().float().nan_to_num(0, 0, 0)
    return nats * record.received[:, 0], log_gains[:, 0].mean(1) - evidence.expected[:, 0, 0, -1]


def _of_pmi(merits: Tensor, log_counts: Tensor, sharpness: Tensor) -> Tensor:
    """Its chances are a soft maximum of the mean merits, as soft as the draws differ.

    `merits` are (codewords, cases, draws), with the reported one first.
    """
    variance = VARIANCE_INFLATION * (merits - merits.amax(0)).var(2).mean(0)
    spread = 3 / torch.pi**2 * variance + sharpness[:, 0] ** -2  # a logistic scale, squared
    logits = (merits - merits[:1]).mean(2) * spread.rsqrt() + log_counts
    each = logits.log_softmax(0) - log_counts.log_softmax(0)
    return torch.stack([each[0], (logits.softmax(0) * each).sum(0)])


def _of_cqis(log_gains: Tensor, evidence: Evidence, weights: Tensor) -> Tensor:
    """By chance a CQI is like the earlier ones of its subband and rank, at the beams' norm.

    Chance shares the hypotheses' doubt, by their `weights`, so that doubt alone refutes nothing.
    """
    record, log_gains = evidence.record, _differential(log_gains)
    units = (record.log_cqi - record.log_cqi[:, -1:]).float()[:, None]
    middles = _differential(evidence.expected[:, :, 0] + units)
    earlier = record.closed.mT & (record.ri == record.ri[:, -1:])[:, None]
    earlier[..., -1] = False
    count = earlier.sum(2)
    usual = middles.where(earlier, 0).sum(2) / count
    squares = (middles - usual[..., None]).where(earlier, 0).square()
    scatter = squares.sum((1, 2))[:, None] / count.sum(1, keepdim=True) + CHANCE_SPREAD**2

    mean = log_gains.mean(2)
    variance = VARIANCE_INFLATION * log_gains.var(2) + 1 / evidence.weight[:, :, 0, -1]
    variance[:, 1:] += 1 / evidence.weight[:, :1, 0, -1]  # an offset has the band's error too
    variance[:, 0] += record.jitter[:, -1] * TAIL_DEGREES / (TAIL_DEGREES - 2)
    doubt = (weights[:, None] @ variance.unflatten(0, weights.shape))[:, 0]
    scatter = scatter + doubt.repeat_interleave(weights.shape[1], 0)
    # Two CQIs, a standard deviation to each side, stand for all that are predicted.
    tried = torch.stack([middles[..., -1], mean - variance.sqrt(), mean + variance.sqrt()])
    # An exact gain counts as a narrow interval.
    half = ((record.high - record.low)[:, -1] / 2).nan_to_num(0, 0).clamp_min(1e-3)
    low = (tried - half).masked_fill(record.low[:, -1].isinf(), -torch.inf)
    high = (tried + half).masked_fill(record.high[:, -1].isinf(), torch.inf)
    nats = _log_share(low, high, mean, variance) - _log_share(low, high, usual, scatter)
    nats = nats.where(count > 0, 0.0)
    return torch.stack([nats[0], nats[1:].mean(0)])


def _differential(log_gains: Tensor) -> Tensor:
    """The band's, and each subband's offset from it, so that a wrong level counts once."""
    return torch.cat([log_gains[:, :1], log_gains[:, 1:] - log_gains[:, :1]], 1)


def _log_share(low: Tensor, high: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Of a logistic distribution, between `low` and `high`. Its tails forgive more than normal."""
    low, high = ((end - mean) * torch.pi * (3 * variance).rsqrt() for end in (low, high))
    return logsigmoid(high) + logsigmoid(-low) + (-(low - high).expm1()).log()
