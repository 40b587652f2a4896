"""The package as it stands in a commit, in a folder of its own that also keeps its results."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ccm_torch import InputError, RunError

ROOT = Path(__file__).parent.parent


def check_out(commit: str | None, store: Path) -> Path:
    """Without a `commit`, the working tree. The folder's name depends on the code alone."""
    if commit is None:
        with tempfile.TemporaryDirectory() as scratch:
            index = {"GIT_INDEX_FILE": str(Path(scratch, "index"))}
            _git("add", "ccm_torch", **index)
            tree = _git("write-tree", "--prefix=ccm_torch/", **index).decode().strip()
    else:
        tree = _git("rev-parse", "--verify", f"{commit}:ccm_torch").decode().strip()
    folder = store.resolve() / tree[:12]
    with tarfile.open(fileobj=io.BytesIO(_git("archive", tree))) as archive:
        archive.extractall(folder / "ccm_torch", filter="data")
    return folder


def run_in(folder: Path, name: str, flags: Sequence[str]) -> Path:
    """`ccm run` by that folder's code. A study that is there already is not computed again."""
    command = [sys.executable, "-m", "ccm_torch", "run", *flags, "--out", name]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"{name} failed in {folder}: {done.stderr.strip()}")
    return folder / name


def _git(*words: str, **environment: str) -> bytes:
    done = subprocess.run(
        ["git", *words], cwd=ROOT, env=os.environ | environment, capture_output=True
    )
    if done.returncode:
        raise InputError(f"git {' '.join(words)}: {done.stderr.decode().strip()}")
    return done.stdout
