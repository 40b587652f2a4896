import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from ccm_torch.cli.app import main
from ccm_torch.methods.model import estimator, sampler
from ccm_torch.reporting import plots
from tests import seeds

os.environ["OMP_NUM_THREADS"] = "1"
seeds.shift_the_product()
settings.register_profile(
    "seeded",
    derandomize=False,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.option.hypothesis_seed = config.option.hypothesis_seed or str(seeds.SHIFT)


def pytest_report_header():
    kernels = torch.backends.cpu.get_cpu_capability()
    return f"seeds shifted by {seeds.SHIFT} (CCM_TEST_SEED); {kernels} kernels"


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that torch and Sionna have imported


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    torch.set_num_threads(1)  # the reference solvers change it
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def gpu_only_where_marked(request, monkeypatch):
    """The others count workers and blocks, and compare with files that a CPU wrote."""
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)


@pytest.fixture
def recorded_seeds():
    """For a test that draws again what a file of `tests/data`, or another program, has drawn."""
    seeds.shift_the_product(0)
    yield
    seeds.shift_the_product()


@pytest.fixture
def no_plots(monkeypatch):
    """They are built but not rendered, which takes longer than a small study."""
    monkeypatch.setattr(plots, "save", lambda *_: None)


@pytest.fixture
def short_chains(monkeypatch):
    """For a test of what must hold exactly, however little the chains have mixed."""
    monkeypatch.setattr(estimator, "EARLY_ROUNDS", 0)
    monkeypatch.setattr(sampler, "LEAPFROG_STEPS", 2)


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
