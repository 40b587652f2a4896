"""Against a real one-node Slurm on loopback. It has no authentication, so it is for tests alone."""

import getpass
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ccm_torch.execution.folder import ResultFolder
from ccm_torch.studies.slurm import shard_states
from tests.support import ROOT, same_trials

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("recorded_seeds")]  # jobs are unshifted

STUDY = """
channels = "rayleigh"
methods = ["posterior"]
trials = 48
rounds = 14
block_size = 2
"""
SUBMIT = ["submit", "s.toml", "--out", "r", "--shards", 2, "--partition", "test", "--time", 20]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "ccmtest",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "AuthType": "auth/none",
        "CredType": "cred/none",
        "SlurmUser": getpass.getuser(),
        "SlurmdUser": getpass.getuser(),
        "StateSaveLocation": tmp_path_factory.mktemp("state"),
        "SlurmdSpoolDir": tmp_path_factory.mktemp("spool"),
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "KillWait": 1,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 Features=tested",
        "PartitionName": "test Nodes=ALL Default=YES State=UP",
    }
    (folder / "slurm.conf").write_text(
        "".join(f"{key}={value}\n" for key, value in settings.items())
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        daemons = [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
        try:
            wait_until(lambda: "idle" in output("sinfo"))
            yield
        finally:
            output("scancel", "--me")
            for daemon in daemons:
                daemon.terminate()
                daemon.wait(60)


@pytest.fixture(autouse=True)
def expected(own_folder, ccm):
    Path("s.toml").write_text(STUDY)
    assert ccm("run", "s.toml", "--out", "expected")[0] == 0


def working_shard():
    shard = shard_states(ResultFolder(Path("r")))[0]
    wait_until(lambda: shard.log.exists() and "wrote a block" in shard.log.read_text())
    return shard


def test_a_cancelled_shard_is_shown_and_submitted_again(ccm):
    assert "submitted 2 of 2" in ccm(*SUBMIT)[1]
    assert "submitted" not in ccm(*SUBMIT)[1]
    shard = working_shard()
    output("scancel", shard.job)
    status, printed, _ = ccm(*SUBMIT, "--status", "--wait")
    assert status == 1 and "1 shards failed" in printed and str(shard.log) in printed
    status, printed, _ = ccm(*SUBMIT, "--wait")
    assert status == 0 and "submitted 1 of 2" in printed
    same_trials("expected", "r")


def test_a_job_that_runs_out_of_time_requeues_itself(ccm):
    ccm(*SUBMIT)
    shard = working_shard()
    output("scancel", "--signal=USR2", shard.job)  # what Slurm sends shortly before the limit
    wait_until(lambda: "pending" in ccm(*SUBMIT, "--status")[1])
    output("scontrol", "update", f"JobId={shard.job}", "StartTime=now")
    assert ccm(*SUBMIT, "--status", "--wait")[0] == 0
    assert "Requeued" in shard.log.read_text()
    same_trials("expected", "r")


def test_the_plain_sbatch_script():
    script = ROOT / "experiments/study.sbatch"
    subprocess.run(["sbatch", "--wait", "--array=0-1", script, "s.toml", "r"], check=True)
    same_trials("expected", "r")


def test_any_option_reaches_the_script(ccm):
    options = ["--time", "1-00:00:00", "--qos", "normal", "--setup", "export CCM_SEEN=a,b"]
    options += ["--setup", "echo $CCM_SEEN > seen", "--sbatch", "comment=mine", "--sbatch=--nice=5"]
    assert ccm(*SUBMIT, *options, "--constraint", "tested", "--wait")[0] == 0
    script = next(Path("r/slurm").glob("*.sh")).read_text()
    for line in (
        "--time=1440",
        "--qos=normal",
        "--constraint=tested",
        "--comment=mine",
        "--nice=5",
    ):
        assert f"#SBATCH {line}" in script
    assert "wckey" not in script and Path("seen").read_text() == "a,b\n"
