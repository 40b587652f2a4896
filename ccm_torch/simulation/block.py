"""One block of one scenario: the Monte-Carlo loop."""

import operator
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.linalg import trace as trace_of
from ccm_torch.core.status import Status
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.precoding import cell_precoder, subband_precoders
from ccm_torch.methods.protocols import Estimate
from ccm_torch.nr.sectors import best_sector, sector_pilots
from ccm_torch.simulation import scores
from ccm_torch.simulation.benchmarks import known_to, unknown
from ccm_torch.simulation.offers import BenchmarkUsers, Offer
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.throughput import Downlink
from ccm_torch.simulation.truth import Track, Truth
from ccm_torch.simulation.users import Users, logged

_PASSED_ON = ("status", "kkt_residual", "predicted_precision", "precision_bound")

Scores = dict[str, Tensor]


def simulate(scenario: Scenario, trials: range, device: torch.device) -> dict[str, Array]:
    """Per-trial results, each (trials, rounds), and the last estimates if they are kept."""
    track = scenario.track(trials, device)
    rounds = _benchmark(scenario, track) if scenario.pairing is None else _method(scenario, track)
    if scenario.settings.throughput and scenario.pairing is None:
        rounds = map(operator.or_, rounds, _benchmark_throughput(scenario, track))
    rows, last = [], {}
    for row in rounds:
        last = {name: row.pop(name) for name in ("C", "subband_C") if name in row}
        rows.append(row)
    results = {name: torch.stack([row[name] for row in rows], 1) for name in rows[0]} | last
    return {name: values.numpy(force=True) for name, values in results.items()}


def _benchmark(scenario: Scenario, track: Track) -> Iterator[Scores]:
    every = scenario.report_every if track.source.moves else scenario.rounds
    delay, arrivals = scenario.delay, dict[int, Estimate]()
    for done, (now, then) in enumerate(track):
        if done % every == 0:
            arrivals[done + delay] = known_to(scenario, track.trials, now)
        if done == 0:
            known = unknown(arrivals[delay])
        if done == 0 or done in arrivals or track.source.moves:
            known = arrivals.pop(done, known)
            row = _beam_scores(scenario, then, known, torch.ones_like(known.beam.real[:, 0]))
        yield row


def _benchmark_throughput(scenario: Scenario, track: Track) -> Iterator[Scores]:
    users, downlink = (
        BenchmarkUsers(scenario, track.trials, track.device),
        Downlink(scenario, track.trials),
    )
    every = 1 if scenario.method == "uplink" else scenario.report_every
    delay, arrivals = scenario.delay, dict[int, Offer]()
    for done, (now, then) in enumerate(track):
        if done % every == 0:
            arrivals[done + delay] = users.report(now)
        if done == 0:
            offer = replace(arrivals[delay], layers=0 * arrivals[delay].layers)
        yield downlink.by_offer(then, offer := arrivals.pop(done, offer))


def _method(scenario: Scenario, track: Track) -> Iterator[Scores]:
    log: Scores = {}
    downlink = Downlink(scenario, track.trials) if scenario.settings.throughput else None
    for loop, then, trace in play(scenario, track, log if scenario.settings.save_log else None):
        assert loop.estimate is not None
        estimate, told = loop.estimate, loop.estimate.tensors()
        served = told["status"] != Status.FAILED
        row = downlink.by_estimate(then, estimate, trace, served) if downlink else {}
        if scenario.settings.cqi_table:  # an index does not tell the scale
            trace = trace_of(estimate.covariance).clamp_min(1e-300)
        covariance = estimate.covariance / trace[:, None, None]
        row |= {name: told[name] for name in _PASSED_ON if name in told}
        row |= scores.covariance_errors(then, covariance)
        row["status"] = row["status"].to(torch.int8)
        row |= _beam_scores(scenario, then, estimate, served)
        if (long_term := estimate.long_term_covariance) is not None:
            row["long_term_nmse"] = scores.long_term_error(track.mean_covariance, long_term)
        if scenario.settings.save_estimates:
            row["C"] = covariance
            if estimate.subband_covariance is not None:
                row["subband_C"] = estimate.subband_covariance / trace[:, None, None, None]
        yield row | log


def _beam_scores(scenario: Scenario, truth: Truth, known: Estimate, served: Tensor) -> Scores:
    """In a cell also each user's rate, and beside it the sum over its cell."""
    settings, snr = scenario.settings, 10 ** (scenario.settings.data_snr_db / 10)
    row = {"beam_precision": scores.beam_precision(truth, known.beam)}
    if settings.subbands:
        beams, covariances = known.by_subband(settings.subbands)
        row |= scores.subband_scores(truth, beams)
    if not (users := settings.cell_users):
        return row
    if known.subband_covariance is None:
        precoder = cell_precoder(settings.precoder, known.beam, known.covariance, users, snr)
    else:
        precoder = subband_precoders(settings.precoder, beams, covariances, users, snr)
    rates = scores.user_rates(truth, precoder, snr) * served
    sums = rates.view(-1, users).sum(1).repeat_interleave(users)
    return row | {"user_rate": rates, "sum_rate": sums}


def play(
    scenario: Scenario, track: Track, log: Scores | None = None
) -> Iterator[tuple[Loop, Truth, Tensor]]:
    """After each round: the loop, the channel that its beam meets, and the mean of tr C.

    `log` is given the round's pilot and report.
    """
    power = squared_norm(track.mean_covariance)
    trace = (
        power.rsqrt() if scenario.settings.normalisation == "frobenius" else torch.ones_like(power)
    )
    users, loop = Users(scenario, track.trials, trace), None
    for now, then in track:
        loop = loop or _start(scenario, track, now.channel)
        sent = users.report(now, pilot := loop.pilot)
        if log is not None:
            log |= logged(scenario, pilot, sent)
        loop.step(sent)
        yield loop, then, trace


def _start(scenario: Scenario, track: Track, channel: Tensor) -> Loop:
    assert scenario.pairing is not None
    settings, history = scenario.told_settings, scenario.historical_covariance(track.trials)
    sectors = sector_pilots(scenario.panel, scenario.ports).to(track.device)
    sharing = settings.users_per_pilot
    first_pilot = best_sector(channel.unflatten(0, (-1, sharing)).flatten(1, 2), sectors)
    return Loop(
        scenario.pairing,
        first_pilot.repeat_interleave(sharing, 0),
        settings,
        rank=scenario.rank,
        first_trial=track.trials.start,
        history=None if history is None else history.to(track.device),
        site=scenario.site,
    )
