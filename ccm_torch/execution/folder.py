"""A result folder on disk: its manifest and its finished blocks."""

import json
import re
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ccm_torch.core.errors import InputError, RunError
from ccm_torch.execution.blocks import Block, whole_groups
from ccm_torch.execution.manifest import CurveRecord, Manifest
from ccm_torch.files.atomic import PARTIAL_SUFFIX, ensure_writable
from ccm_torch.files.containers.arrays import Array, write_arrays

SUMMARY, STOPPING, TRIALS = "summary.csv", "stopping.csv", ("trials.npz", "trials.mat")
PLOT_SUFFIXES = (".png", ".pdf")
ABANDONED_SECONDS = 3600

Notify = Callable[[str], None]


@dataclass(frozen=True)
class ResultFolder:
    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "run.json"

    def manifest(self) -> Manifest:
        return Manifest.read(self.manifest_path)

    def claim(
        self, wanted: Manifest, notify: Notify, *, overwrite: bool, keep_block_size: bool
    ) -> Manifest:
        """Make this the folder of the `wanted` study, or refuse because it holds another."""
        ensure_writable(self.path)
        if overwrite:
            self._discard()
        # The manifest is the first file of a study, so it is looked for last.
        taken = [path for path in self._reports(wanted) if path.exists()]
        if taken and not (overwrite or self.manifest_path.exists() or self._has_blocks(wanted)):
            raise InputError(
                f"{taken[0]} is not from this study; choose another --out, or give --overwrite"
            )
        if not self.manifest_path.exists():
            wanted.write(self.manifest_path, overwrite=False)
        held = self.manifest()
        if differences := held.differences(wanted):
            raise InputError(
                f"{self.path} holds another study ({'; '.join(differences)}); "
                "choose another --out, or give --overwrite"
            )
        outdated = self._outdated(wanted, held, notify)
        size = held.block_size if keep_block_size else wanted.block_size
        wanted = replace(wanted, block_size=size, timings=held.timings, outdated=outdated)
        wanted.write(self.manifest_path)
        self._remove_abandoned()
        return wanted

    def _outdated(self, wanted: Manifest, held: Manifest, notify: Notify) -> dict[str, int]:
        """Trials by label, from the manifests: a shard says so too, and reads no other's block."""
        before = {curve.fingerprint: curve.revision for curve in held.curves}
        kept = [curve for curve in wanted.curves if any(self._listed(curve.fingerprint))]
        outdated = held.outdated | {
            curve.label: sum(len(trials) for trials, _ in self._listed(curve.fingerprint))
            for curve in kept
            if before.get(curve.fingerprint, curve.revision) != curve.revision
        }
        if outdated:
            notify(f"keeping outdated blocks of {', '.join(outdated)}; --overwrite discards them")
        then, now = (one.versions.get("ccm_torch") for one in (held, wanted))
        if kept and then != now:
            notify(f"the finished blocks are from ccm_torch {then}, and this is {now}")
        return outdated

    def write_block(self, curve: CurveRecord, trials: range, results: Mapping[str, Array]) -> None:
        path = self._made(curve.fingerprint) / f"{trials.start:08}-{trials.stop:08}.npz"
        write_arrays(path, {**results, "revision": np.array(json.dumps(curve.revision))})

    def blocks(self, fingerprint: str, notify: Notify) -> Iterator[tuple[range, dict[str, Array]]]:
        """The curve's sound blocks. A damaged one is reported and counts as missing."""
        for trials, path in self._listed(fingerprint):
            if results := _read_block(path, trials, notify):
                yield trials, results

    def finished(
        self, manifest: Manifest, notify: Notify, checked: Collection[Block] | None = None
    ) -> dict[str, list[range]]:
        """Only blocks that start within the `checked` ones are read; by default, all."""
        sizes = {c.fingerprint: whole_groups(manifest.block_size, c.group) for c in manifest.curves}
        places = {(b.fingerprint, b.trials.start // sizes[b.fingerprint]) for b in checked or ()}

        def sound(key: str, trials: range, path: Path) -> bool:
            trusted = checked is not None and (key, trials.start // sizes[key]) not in places
            return trusted or bool(_read_block(path, trials, notify))

        return {
            key: [trials for trials, path in self._listed(key) if sound(key, trials, path)]
            for key in sizes
        }

    def _listed(self, fingerprint: str) -> Iterator[tuple[range, Path]]:
        for path in sorted(self._blocks_path(fingerprint).glob("*.npz")):
            if match := re.fullmatch(r"([0-9]+)-([0-9]+)", path.stem):
                yield range(int(match[1]), int(match[2])), path

    def borrow(self, other: "ResultFolder", manifest: Manifest) -> None:
        """Copy the current blocks of the curves that `other` shares with this study."""
        for curve in manifest.curves:
            here = {trials for trials, _ in self._listed(curve.fingerprint)}
            for trials, block in other.blocks(curve.fingerprint, lambda _: None):
                if trials not in here and pop_revision(block) == curve.revision:
                    self.write_block(curve, trials, block)

    def _blocks_path(self, fingerprint: str) -> Path:
        return self.path / "blocks" / fingerprint

    def _made(self, fingerprint: str) -> Path:
        path = self._blocks_path(fingerprint)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RunError(f"cannot create {path}: {error.strerror}") from error
        return path

    def _has_blocks(self, manifest: Manifest) -> bool:
        return any(self._blocks_path(curve.fingerprint).exists() for curve in manifest.curves)

    def _reports(self, manifest: Manifest) -> list[Path]:
        plots = [plot.name + suffix for plot in manifest.plots for suffix in PLOT_SUFFIXES]
        logs = [path for pair in self.log_paths(manifest).values() for path in pair]
        return [self.path / Path(name).name for name in (SUMMARY, STOPPING, *TRIALS, *plots)] + logs

    def log_paths(self, manifest: Manifest) -> dict[str, tuple[Path, Path]]:
        """The table and the arrays of each curve that saves its log, named after its label."""
        stems: dict[str, str] = {}
        for curve in (curve for curve in manifest.curves if curve.settings.get("save_log")):
            stem = re.sub(r"[^\w-]+", "_", curve.label.lower()).strip("_")[:100]
            stems[curve.label] = stem + f"_{curve.fingerprint}" * (stem in ("", *stems.values()))
        logs = self.path / "logs"
        return {label: (logs / f"{x}.csv", logs / f"{x}.npz") for label, x in stems.items()}

    def _discard(self) -> None:
        """Remove the held study's files, and no others."""
        with suppress(InputError):
            for path in self._reports(self.manifest()):
                path.unlink(missing_ok=True)
        for path in self.path.glob("blocks/" + "[0-9a-f]" * 16):
            shutil.rmtree(path)
        self.manifest_path.unlink(missing_ok=True)

    def _remove_abandoned(self) -> None:
        """What a killed process was writing."""
        for pattern in (f".*{PARTIAL_SUFFIX}", f"blocks/*/.*{PARTIAL_SUFFIX}"):
            for path in self.path.glob(pattern):
                with suppress(OSError):
                    if time.time() - path.stat().st_mtime > ABANDONED_SECONDS:
                        path.unlink()


def pop_revision(block: dict[str, Array]) -> dict[str, str]:
    """Empty for a block from before format 3."""
    return dict(json.loads(str(block.pop("revision", "{}"))))


def _read_block(path: Path, trials: range, notify: Notify) -> dict[str, Array] | None:
    with suppress(Exception):  # the archive's checksums turn any damage into one of many errors
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            results = dict(archive)
        if len(results["beam_precision"]) == len(trials) and results.keys() >= {
            "seconds",
            "device",
        }:
            return results
    notify(f"warning: {path} is damaged, so its trials count as not yet run")
    return None
