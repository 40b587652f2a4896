from pathlib import Path

import pytest

from ccm_torch import InputError
from ccm_torch.execution import resources
from ccm_torch.execution.settings import Cluster
from ccm_torch.studies.slurm import _sbatch_parameters


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "3000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "300000 100000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "3000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "250000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_cores_and_memory_follow_the_jobs_cgroup(monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(resources, "MEMBERSHIPS", Path("membership"))
    monkeypatch.setattr(resources, "CGROUPS", Path())
    monkeypatch.setattr(resources.loky, "cpu_count", lambda: 64)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert (resources.usable_cores(), resources.usable_memory()) == (3, 3_000_000)


@pytest.mark.parametrize(
    ("time", "minutes"),
    [
        ("90", 90),
        ("5:30", 6),
        ("2:00:00", 120),
        ("1-00:00:00", 1440),
        ("2-3", 3060),
        ("1-0:30", 1470),
    ],
)
def test_times_are_read_as_slurm_reads_them(time, minutes):
    assert Cluster(time=time).minutes == minutes


@pytest.mark.parametrize("options", [{"time": "1-"}, {"time": "0:00"}, {"sbatch": ["-N 2"]}])
def test_a_bad_slurm_option_is_refused(options):
    with pytest.raises(InputError):
        Cluster(**options)


def test_a_gpu_type_asks_for_one_gpu_and_no_wckey():
    parameters = _sbatch_parameters(Cluster(gpu_type="a100", sbatch=["exclusive"]))
    assert parameters["gpus_per_node"] == "a100:1" and parameters["wckey"] is None
    assert parameters["additional_parameters"] == {"exclusive": True}
