"""CUDA against the references and the CPU. Skipped without a GPU."""

import pytest
import torch

from ccm_torch import BaseStation, Status, first_pilots
from ccm_torch.diagnostics.check import against_references, on_device
from ccm_torch.execution.work import compute_block
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study
from tests.margins import assert_mean
from tests.support import CPU

pytestmark = pytest.mark.gpu

GPU = torch.device("cuda", 0)
HANDSET = {"cqi_table": 2, "data_snr_db": 30, "snr_db": 20}
SUBBANDS = HANDSET | {"bandwidth_mhz": 10, "subbands": 4}
WALKING = {"report_period_ms": 5}


@pytest.mark.parametrize("checks", [against_references, on_device])
def test_cuda_agrees_with_the_references_and_the_cpu(checks):
    assert [one for one in checks(GPU) if not one.passed] == []


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("cutting-plane", HANDSET | {"report_delay": 1, "pilot_limit": "phase-only"}),
        ("posterior", HANDSET | {"max_rank": 2, "history_carrier_ghz": 1.1}),
        ("posterior", {"cell_users": 4, "shared_pilots": True, "precoder": "slnr"}),
        ("posterior", {"report_delay": 1, "ue_averaging": 0.5, "pilot_limit": "per-antenna"}),
        ("tracker", WALKING | SUBBANDS),
        ("tracker", WALKING | HANDSET | {"throughput": True, "max_layers": 2}),
        ("etype2", SUBBANDS | {"throughput": True}),
    ],
)
def test_a_study_is_as_precise_as_on_the_cpu(method, settings):
    curve = plan_curves(Study.from_mapping(settings | {"methods": method, "rounds": 10}))[0][0]
    here, there = (compute_block(curve, range(128), device) for device in (GPU, CPU))
    assert "status" not in here or not (here["status"] == Status.FAILED).any()
    gained = here["beam_precision"] - there["beam_precision"]
    assert_mean(gained[:, 4:], typically=0, above=-0.04, below=0.04)
    if "throughput" in here:
        gained = here["throughput"] - there["throughput"]
        assert_mean(gained[:, 4:], typically=0, above=-0.5, below=0.5)


@pytest.mark.parametrize("method", ["cutting-plane", "posterior", "tracker"])
def test_a_station_stays_on_its_gpu_and_goes_on_from_a_file(method):
    station = BaseStation(method, torch.as_tensor(first_pilots()[3]).to(GPU), report_delay=1)
    station.update(None, None)
    station.update(17, 0.2, sent=station.pilot)
    station.save("station.npz")
    loaded = BaseStation.load("station.npz", device=str(GPU))
    torch.testing.assert_close(loaded.update(3, 0.1).beam, station.update(3, 0.1).beam)
    assert station.precoder().device == loaded.pilot.device == GPU
