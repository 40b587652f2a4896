"""Warnings about a log whose reports do not hang together."""

import math
from collections.abc import Iterator

from ccm_torch.core.options import as_flag
from ccm_torch.core.status import Status
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.model.record import WINDOW
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Abilities
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.station.cautions import cannot_use, echo_cause
from ccm_torch.station.log_readings import JUDGE, LogReading
from ccm_torch.station.replay import least_traces

USELESS_BOUND = 0.1


def review(reading: LogReading, results: dict[str, Array]) -> Iterator[str]:
    status, log, settings = results["status"], reading.recording.log, reading.recording.settings
    estimator = resolve_method(settings.method).estimator
    moved = int((status == Status.MOVED).sum())
    moves, own = Abilities.of(estimator).predicts, estimator is resolve_method(JUDGE).estimator
    cause = _UNPREDICTABLE if moves else _MOVED
    if moved or not (moves or (own and not log.other_base)):
        verdict = reading.verdict
        if echo := echo_cause(verdict.suspect, settings, lambda name, x: f"{as_flag(name)} {x}"):
            cause = f"do not fit their pilots: {echo}"
        if not moves and reading.other_base_fits_better():
            yield (
                "the reports contradict each other, and agree far better with "
                f"--pmi-base {1 - log.pmi_base}"
            )
        elif verdict.flagged and not (own or moved):
            yield f"the reports of {verdict.flagged} of the first {verdict.trials} trials {cause}"
    if moved:
        cause += "; or see the warnings above" * bool(log.warnings)
        yield f"the reports of {moved} of {status.size} trials {cause}. The bound is withdrawn"
    if Abilities.of(estimator).predicts and _promises_nothing(results):
        yield (
            f"the bound of most {'other ' * bool(moved)}trials is near 0: unless their last "
            f"reports were lost, they {_UNPREDICTABLE}"
        )
    if relaxed := int((status == Status.RELAXED).sum()):
        if not settings.declares_noise:
            yield (
                f"in {relaxed} of {status.size} trials the reports contradict each other or b; "
                "state any noise or CQI steps, and check --trace-bound and --pmi-base"
            )
        elif "trace_bound" in results and not settings.cqi_table:
            least = least_traces(log, settings)
            if low := int((least > _noisy_excess(settings) * results["trace_bound"]).sum()):
                yield (
                    f"in {low} of {status.size} trials the reports show a trace over b, of up to "
                    f"{least.max():.2g}; check --trace-bound"
                )
    if skipped := int((results["status_by_round"] == Status.SKIPPED).sum()):
        yield (
            f"{skipped} of {int(log.feedback.received.sum())} reports were skipped, as "
            f"{settings.method} {cannot_use(settings)}"
        )
    if failed := int((status == Status.FAILED).sum()):
        yield f"{failed} of {status.size} trials failed, and hold their last good estimate"


_UNPREDICTABLE = (
    "are no more predictable than chance: the users are too fast to follow, "
    "or --report-delay, --pmi-base or the pilots' order is wrong"
)
_MOVED = (
    "fit no fixed channel: if the users moved, use --method tracker; "
    "else check --report-delay, --ue-averaging, --pmi-base and the pilots' order, "
    "and state --ue-antennas and any noise"
)


def _promises_nothing(results: dict[str, Array]) -> bool:
    """The tracker may take a wrong log for a very fast user, whom its model explains."""
    useless = results.get("precision_bound", 1) < USELESS_BOUND
    others, rounds = results["status"] != Status.MOVED, results["status_by_round"].shape[-1]
    return rounds >= WINDOW and bool(2 * (useless & others).sum() > others.sum())


def _noisy_excess(settings: MethodSettings) -> float:
    """About the most by which noise and rounding raise a gain."""
    noise = power_ratio(settings.ceq_db) + power_ratio(settings.snr_db)
    return (1 + math.sqrt(noise)) ** 2 * math.pow(10, (settings.cqi_step_db or 0) / 20)
