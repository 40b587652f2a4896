"""ccm fit."""

import re
from pathlib import Path
from typing import Any

from ccm_torch.cli.display import Terminal, say, show_rows
from ccm_torch.core.devices import describe_devices, resolve_devices
from ccm_torch.core.errors import InputError
from ccm_torch.execution.workers import place_workers
from ccm_torch.files.atomic import atomic_write, ensure_writable
from ccm_torch.fitting.fit import fit_site
from ccm_torch.fitting.settings import Fit
from ccm_torch.studies.settings import MODELS
from ccm_torch.studies.study_file import load_settings

HEADER = "# Written by `ccm fit`. Give this file to --site.\n\n"
SITE_TABLE = re.compile(rb"\[(posterior|tracker|prior|pilots|confidence)\]")


def main(study_files: list[str], **flags: Any) -> None:
    fit = Fit(**{name: flags.pop(name) for name in Fit.options() if name in flags})
    models = flags.get("channels", "").lower().split(",")
    if len(models) > 1 and set(models) <= set(MODELS):
        del flags["channels"]
        flags["sweep"] = flags.get("sweep", {}) | {"channels": models}
    paths: list[Path | None] = [*map(Path, study_files)] or [None]
    studies = [load_settings(path, flags)[0] for path in paths]
    out = Path(fit.out).expanduser()
    if out.suffix.lower() != ".toml" or out.is_dir():
        raise InputError(f"--out must name a .toml file, not {out}")
    if out.exists() and not SITE_TABLE.search(out.read_bytes()):
        raise InputError(f"--out would overwrite {out}, which is not a site file")
    ensure_writable(out.parent)
    devices = resolve_devices(fit.device)
    with Terminal() as terminal:
        terminal.note(f"device: {describe_devices(devices, fit.device)}")
        fitted = fit_site(studies, fit, place_workers(devices, fit.workers), terminal)
    with atomic_write(out) as stream:
        stream.write((HEADER + fitted.site.as_toml()).encode())
    show_rows(f"{fitted.method} on the held-out trials, over all rounds", fitted.held_out)
    gain, error = fitted.gain
    say(f"held-out gain in beam precision: {gain:+.4f} ± {2 * error:.4f}; wrote {out}")
