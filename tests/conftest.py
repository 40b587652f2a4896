import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from ccm_torch.cli.app import main
from ccm_torch.reporting import plots

os.environ["OMP_NUM_THREADS"] = "1"
# Chains amplify rounding, so kernels of another width would act as another seed.
if torch.cpu._is_avx512_supported():
    os.environ.setdefault("ATEN_CPU_CAPABILITY", "avx2")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that torch and Sionna have imported


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    torch.set_num_threads(1)  # the reference solvers change it
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """They are built but not rendered, which takes longer than a small study."""
    monkeypatch.setattr(plots, "save", lambda *_: None)


@pytest.fixture
def ccm(capsys):
    """Run a command in this process: (exit status, stdout, stderr)."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def refused(ccm):
    """The one line with which a command refuses its input."""

    def run(*arguments):
        status, _, errors = ccm(*arguments)
        assert status == 2
        (line,) = errors.splitlines()
        return line

    return run
