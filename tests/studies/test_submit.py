"""What `ccm submit` hands to Slurm, seen by scripts that stand in for its commands."""

import os
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("no_plots")

SUBMIT = ["submit", "s.toml", "--out", "r"]


@pytest.fixture
def sbatch(monkeypatch):
    """Sets what sbatch does."""

    def command(name, body):
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)

    Path("bin").mkdir()
    command("srun", "")
    command("squeue", "echo 7 PENDING")
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    Path("s.toml").write_text('channels = "rayleigh"\nmethods = ["type1"]\ntrials = 2\n')
    return lambda body: command("sbatch", body)


@pytest.mark.parametrize(
    ("flags", "cpus"),
    [([], 1), (["--cpus", 6], 6), (["--gpus", 2], 2), (["--sbatch", "cpus-per-task=5"], 5)],
)
def test_srun_is_told_the_cores_of_the_job(ccm, sbatch, flags, cpus):
    sbatch('cp "$1" script; echo Submitted batch job 7')
    status, _, errors = ccm(*SUBMIT, *flags)
    assert status == 0, errors
    lines = [line for line in Path("script").read_text().splitlines() if "cpus-per-task" in line]
    assert [line.split()[0] for line in lines] == ["#SBATCH", "srun"]
    assert all(f"--cpus-per-task={cpus}" in line.split() for line in lines)


@pytest.mark.parametrize("body", ["echo no such queue >&2; exit 1", "echo no such queue"])
def test_a_refused_submission_gives_slurms_words(ccm, sbatch, body):
    sbatch(body)
    status, _, errors = ccm(*SUBMIT)
    assert status == 1 and "Slurm refused" in errors and "no such queue" in errors
