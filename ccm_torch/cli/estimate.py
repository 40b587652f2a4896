"""ccm estimate."""

from pathlib import Path
from typing import Any

import numpy as np

from ccm_torch.cli.display import say
from ccm_torch.core.devices import describe_device, resolve_devices
from ccm_torch.core.errors import InputError
from ccm_torch.core.status import Status
from ccm_torch.files.arrays import write_arrays
from ccm_torch.files.atomic import ensure_writable
from ccm_torch.station.replay import estimate_from_log, log_warnings, open_log
from ccm_torch.station.settings import Replay


def main(log: Path, out: Path, **flags: Any) -> int:
    settings = Replay(**flags)
    device = resolve_devices(settings.device)[0]
    if out.suffix.lower() not in (".npz", ".mat") or out.is_dir():
        raise InputError(f"--out must name a .npz or .mat file, not {out}")
    recorded = open_log(log, settings)
    if out.exists() and any(out.samefile(source) for source in (log, settings.pilots or log)):
        raise InputError(f"--out would overwrite the input {out}")
    ensure_writable(out.parent)

    trials, rounds, antennas, ports = recorded.pilots.shape
    say(
        f"read {trials} trials of {rounds} rounds, {(~recorded.received).sum()} reports missing; "
        f"{antennas} antennas, {ports} ports as {recorded.ports}; "
        f"device: {describe_device(device, settings.device)}"
    )
    results = estimate_from_log(recorded, settings, device)
    write_arrays(out, results)
    for warning in log_warnings(recorded, settings, results["status"], device):
        say(f"warning: {warning}")
    counts = zip(*np.unique(results["status"], return_counts=True), strict=True)
    say(f"wrote {out}: " + ", ".join(f"{n} {Status(kind).name.lower()}" for kind, n in counts))
    return int((results["status"] == Status.FAILED).all())
