"""What a base station warns of: input that can be right as it stands, but seldom is."""

from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from ccm_torch.core.limits import MAX_DELAY
from ccm_torch.core.status import Status
from ccm_torch.files.containers.arrays import Array
from ccm_torch.methods.model.echoes import AVERAGING, NO_ECHO, more_averaging
from ccm_torch.methods.protocols import Estimate
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.cqi import TOP_INDEX
from ccm_torch.nr.panel import panel_for, port_layout
from ccm_torch.nr.sectors import spanned_sector

PAPERS_ANTENNAS = 32
FEWEST_TELLING_CQIS = 3
_MOTION = "a user has moved, whom only the method 'tracker' follows"


def panel_cautions(pilot: Tensor, settings: MethodSettings, flag: str) -> Iterator[str]:
    """`pilot` is (antennas, ports). Nothing but a sector pilot tells its panel."""
    antennas, ports = pilot.shape
    assumed = panel_for(antennas, settings.panel)
    layout = port_layout(ports, settings.port_layout)
    spans = {panel: spanned_sector(pilot[None], panel, layout) for panel in assumed.reshapings}
    fitting = [panel for panel, span in spans.items() if span is not None and span.any()]
    if fitting and assumed not in fitting:
        yield (
            f"the first pilot is a sector of a {fitting[0]} panel, "
            f"but {assumed} is assumed; set {flag}"
        )
    elif not (settings.panel or antennas in (2, 4, PAPERS_ANTENNAS) or fitting == [assumed]):
        yield f"{antennas} antennas are taken for a dual-polarised {assumed} panel; set {flag}"


def look_like_indices(cqi: Array) -> bool:
    return len(cqi) >= FEWEST_TELLING_CQIS and bool(np.isin(cqi, range(TOP_INDEX + 1)).all())


def common_suspect(estimate: Estimate) -> int:
    """The echo of most users, since that of a few may be a false alarm."""
    if (suspects := estimate.diagnostics.get("suspect")) is None:
        return NO_ECHO
    suspect = int(suspects.cpu().mode().values)
    return suspect if 2 * (suspects == suspect).sum() > len(suspects) else NO_ECHO


def echo_cause(
    suspect: int, settings: MethodSettings, spelt: Callable[[str, object], str]
) -> str | None:
    """In words, with the setting that tells the model of it."""
    if suspect == NO_ECHO:
        return None
    if suspect != AVERAGING:
        later = spelt("report_delay", min(settings.delay + suspect, MAX_DELAY))
        if settings.delay:  # no rival stands for a shorter one
            return f"the delay seems to be wrong; try {later}, or else less than {settings.delay}"
        return f"the reports seem to come late; set {later}"
    return (
        "the UE seems to average over earlier pilots; restrict its measurement, "
        f"or try {spelt('ue_averaging', round(more_averaging(settings.ue_averaging), 3))}"
    )


def status_cautions(
    statuses: Array, estimate: Estimate, settings: MethodSettings, follows_motion: bool
) -> Iterator[str]:
    if (statuses == Status.MOVED).any():
        motion = "the channel has changed at once" if follows_motion else _MOTION
        yield "the bound is withdrawn: " + (
            echo_cause(common_suspect(estimate), settings, "{}={}".format)
            or "some reports do not fit their pilots. If that lasts, check report_delay=, "
            "ue_averaging=, sent= and the declared noise. "
            f"Else interference has moved the CQIs, or {motion}"
        )
    if (statuses == Status.RELAXED).any() and not settings.declares_noise:
        yield (
            "the reports contradict each other: "
            "they are noisy, trace_bound is too low, or a channel has moved"
        )
    if count := int((statuses == Status.SKIPPED).sum()):
        yield f"{count} reports were skipped: this method {cannot_use(settings)}"


def cannot_use(settings: MethodSettings) -> str:
    """Why a report is skipped."""
    if settings.reported_subbands:
        return "cannot use a higher rank with subbands, or not without a valid PMI for each"
    return "cannot use a higher rank or a CQI of 15"
