import numpy as np
import pytest
import torch

from ccm_torch import run_study
from ccm_torch.methods.history import converted
from ccm_torch.nr.panel import Panel
from tests.margins import assert_mean
from tests.support import few_paths, study, walking


def test_a_history_helps_and_another_users_does_little_harm():
    track = walking(30, 200)
    rows = track[:, 40:].flatten(1, 2)
    np.save("own.npy", (rows.mH @ rows).numpy())
    np.save("wrong.npy", (rows.mH @ rows).roll(1, 0).numpy())
    results = study(
        track[:, 0],
        methods="posterior",
        rounds=12,
        chains=6,
        sweep={"history": [None, "own.npy", "wrong.npy"]},
    )
    alone, own, wrong = (curve["beam_precision"] for curve in results.values())
    assert_mean((own - alone)[:, 2:6], typically=0.085, above=0.03)
    assert_mean((wrong - alone)[:, -1], typically=-0.01, above=-0.03)


def test_a_ray_keeps_its_direction_from_the_uplink_to_the_downlink():
    def ray(ratio):
        across, down = (
            torch.exp(1j * torch.pi * ratio * x * torch.arange(n)) for x, n in ((0.8, 8), (0.2, 2))
        )
        return torch.kron(across, down).repeat(2).to(torch.complex128) / 32**0.5

    measured = torch.outer(ray(0.85), ray(0.85).conj())[None]
    shares = [
        (ray(1).conj() @ x[0] @ ray(1)).real / x[0].trace().real
        for x in (measured, converted(measured, Panel(8, 2), 0.85))
    ]
    assert shares[0] < 0.5 and shares[1] == pytest.approx(
        0.5, abs=0.02
    )  # in each polarisation, all


def test_a_drawn_uplink_history_points_at_the_user():
    results = run_study(methods="uplink", history_carrier_ghz=1.085, trials=25, rounds=1)
    assert_mean(results.trials["uplink"]["beam_precision"], typically=0.46, above=0.23)
    assert results.summary[0]["feedback_bits"] == 0


@pytest.mark.quality
@pytest.mark.parametrize(
    ("method", "ceq_db", "rounds", "least"),
    [
        ("posterior", None, 1, -0.005),
        ("posterior+baseline", -5, 12, -0.04),
        pytest.param(
            *("posterior", -5, 12, -0.04),
            marks=pytest.mark.xfail(
                reason="its own pilots lose about 0.045", raises=AssertionError
            ),
        ),
    ],
)
def test_it_is_not_behind_the_baseline_where_little_is_known(method, ceq_db, rounds, least):
    channels = few_paths(1000, rows=2)
    results = study(channels, methods=f"{method},baseline", rounds=rounds, ceq_db=ceq_db)
    ours, theirs = (curve["beam_precision"][:, -1] for curve in results.values())
    assert_mean(ours - theirs, typically=0, above=least)


@pytest.mark.quality
@pytest.mark.parametrize("channels", ["umi", "rayleigh"])
def test_the_bound_holds_where_the_mean_prediction_would_not(channels):
    settings = {"methods": "posterior", "rounds": 12, "trials": 25, "seed": 3, "workers": 1}
    results = run_study(channels=channels, **settings).trials["posterior"]
    reached, bound, mean = (
        results[name][:, 4:]
        for name in ("beam_precision", "precision_bound", "predicted_precision")
    )
    assert_mean(reached >= bound, typically=0.94, above=0.75)
    assert_mean(reached - bound, typically=0.16, below=0.35)
    if channels == "rayleigh":  # richer than the prior expects
        assert_mean(reached < mean, typically=0.8, above=0.5)
