"""ccm report."""

from dataclasses import replace
from pathlib import Path

from ccm_torch.cli.display import say, show_results
from ccm_torch.core.errors import InputError
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.reporting.report import write_report
from ccm_torch.reporting.results import gather
from ccm_torch.studies.revisions import revision
from ccm_torch.studies.settings import Study


def main(folder: Path, stop_at: str | None = None) -> None:
    held = ResultFolder(folder)
    manifest = held.manifest()
    if stop_at is not None:
        target = Study.options()["stop_at"].convert("stop_at", stop_at)
        manifest = replace(manifest, settings=manifest.settings | {"stop_at": target})
    curves = (
        replace(curve, revision=curve.revision | revision(curve.method, curve.settings))
        for curve in manifest.curves
    )
    manifest = replace(manifest, curves=tuple(curves))
    results = gather(held, say, manifest)
    show_results(results)
    if not results.summary:
        raise InputError(f"{folder} has no finished block yet")
    write_report(held, results)
    say(f"results are in {folder}")
