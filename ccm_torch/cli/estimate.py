"""ccm estimate."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ccm_torch.cli.display import say
from ccm_torch.core.devices import describe_devices, resolve_devices
from ccm_torch.core.errors import InputError
from ccm_torch.core.status import Status
from ccm_torch.files.atomic import ensure_writable
from ccm_torch.files.containers.arrays import write_arrays
from ccm_torch.station.cautions import panel_cautions
from ccm_torch.station.log_readings import LogReading
from ccm_torch.station.log_review import review
from ccm_torch.station.replay import LogReplay, estimate_from_log
from ccm_torch.station.settings import Replay


def main(log: Path, out: Path, **flags: Any) -> int:
    settings = Replay(**flags)
    device = resolve_devices(settings.device)[0]
    if out.suffix.lower() not in (".npz", ".mat") or out.is_dir():
        raise InputError(f"--out must name a .npz or .mat file, not {out}")
    recording = LogReplay.open(log, settings)
    recorded, sources = recording.log, (str(log), settings.pilots, settings.history)
    if out.exists() and any(
        out.samefile(Path(source).expanduser()) for source in sources if source
    ):
        raise InputError(f"--out would overwrite the input {out}")
    ensure_writable(out.parent)

    trials, rounds, antennas, ports = recorded.pilots.shape
    missing = int((~recorded.feedback.received).sum())
    say(
        f"read {trials} trials of {rounds} rounds, {missing} reports missing; "
        f"{antennas} antennas as a dual-polarised {recording.panel} panel, "
        f"{ports} ports as {recorded.ports}, {recorded.reading}; "
        + f"reports on {recording.settings.subbands} subbands; "
        * bool(recording.settings.reported_subbands)
        + f"device: {describe_devices([device], settings.device)}"
    )
    if recording.history_reading:
        say(f"read {recording.history_reading}")
    first_pilot = torch.tensor(recorded.first_pilots[0])
    for warning in (*recorded.warnings, *panel_cautions(first_pilot, settings, "--panel")):
        say(f"warning: {warning}")
    reading = LogReading(recording, device)
    reading = reading.with_best_delay() if settings.report_delay is None else reading
    if (delay := reading.recording.settings.delay) != settings.delay:
        say(
            f"the reports answer the pilots of {delay} round{'s' * (delay > 1)} before, so they "
            f"are read with --report-delay {delay}; give --report-delay 0 to pair them as logged"
        )
    elif (
        settings.report_delay is None and not recorded.feedback.received[:, 0].any() and trials > 1
    ):
        say("warning: no trial has a report in round 1; if reports come late, give --report-delay")
    results = estimate_from_log(reading.recording, device)
    write_arrays(out, results | ({"report_delay": np.array(delay)} if delay else {}))
    for warning in review(reading, results):
        say(f"warning: {warning}")
    counts = zip(*np.unique(results["status"], return_counts=True), strict=True)
    say(f"wrote {out}: " + ", ".join(f"{n} {Status(kind).name.lower()}" for kind, n in counts))
    return int((results["status"] == Status.FAILED).all())
