"""Real processes: workers, signals, and two runs on one folder."""

import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
import torch

from ccm_torch.cli.app import main
from ccm_torch.execution.workers import place_workers
from tests.seeds import SHIFT
from tests.support import CCM, same_trials

FLAGS = "--channels rayleigh --panel 4x1 --ports 4 --rounds 2 --trials 24 --block-size 2"
RUN = ["run", *FLAGS.split(), "--methods", "cutting-plane,posterior"]
AGAIN = [*RUN, "--out", "r", "--seed", str(SHIFT)]  # for a process whose seeds are not shifted


@pytest.fixture(scope="module")
def one_process(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_process")
    assert main([*RUN, "--workers", "1", "--out", str(folder)]) == 0
    return folder


def launch(workers):
    command = [*CCM, *AGAIN, "--workers", str(workers)]
    # A shell's background job ignores SIGINT, and its children would inherit that.
    hearing = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return psutil.Popen(
        command, preexec_fn=hearing, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def finished_blocks():
    return set(Path("r").glob("blocks/*/*.npz"))


def await_a_block(run, before):
    while finished_blocks() == before and run.poll() is None:
        time.sleep(0.005)


def test_a_run_that_is_stopped_again_and_again_gives_the_same_trials(one_process, recorded_seeds):
    for number, workers in [(signal.SIGKILL, 2), (signal.SIGINT, 2), (signal.SIGTERM, 1)]:
        before, run = finished_blocks(), launch(workers)
        await_a_block(run, before)
        children = run.children()
        run.send_signal(number)
        errors = run.communicate(timeout=120)[1]  # returns once the workers have gone too
        assert before < finished_blocks() and len(children) >= workers - 1
        if number != signal.SIGKILL:
            assert run.returncode == 128 + number and "Traceback" not in errors
    assert main([*AGAIN, "--workers", "1"]) == 0
    same_trials(one_process, "r")


def test_two_runs_on_the_same_shard_corrupt_nothing(one_process, recorded_seeds):
    other = launch(1)
    await_a_block(other, set())
    assert main([*AGAIN, "--workers", "1"]) == 0
    assert other.communicate(timeout=300)[1] == "" and other.returncode == 0
    same_trials(one_process, "r")


def test_each_gpu_gets_a_worker():
    gpus = [torch.device("cuda", index) for index in range(3)]
    assert place_workers(gpus, None) == gpus and place_workers(gpus, 6) == gpus * 2
