import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from ccm_torch import BaseStation, InputError, first_pilots
from ccm_torch.fitting import calibration, search
from ccm_torch.methods.site import shipped_site
from ccm_torch.station.site_file import read_site
from tests.margins import assert_mean
from tests.seeds import generator
from tests.support import rayleigh, study, walking


def test_the_calibration_finds_the_quantile_of_made_up_losses():
    rng = generator(0)
    features = np.stack([np.ones((500, 8)), rng.random((500, 8))], 2)
    odds = -3 + features @ [0.5, -1.0] + 0.4 * rng.normal(size=(500, 8))
    outcome = {"features": features, "bound": np.full((500, 8), -3.0), "precision": expit(-odds)}
    weights = calibration.fit_bound(outcome, (0.0, 0.0))
    assert calibration.coverage(outcome, weights) == pytest.approx(0.9, abs=0.02)
    assert weights[1] < -0.7


def test_only_a_clear_gain_moves_a_constant():
    rng = generator(0)
    before = {"precision": rng.random((50, 4))}
    noise = 0.02 * rng.normal(size=(50, 4))
    noise -= noise.mean()  # so each gain is exact, with a standard error of about 0.0014
    outcomes = {
        (name, value): {"precision": before["precision"] + gain + noise}
        for name, value, gain in [("a", 1, 0.001), ("b", 1, 0.03), ("b", 2, 0.01), ("c", 1, -0.05)]
    }
    assert search.clear_winners(outcomes, before) == [("b", 1)]


def test_a_fit_to_rayleigh_channels_finds_them_rich_and_serves_studies_and_stations(
    ccm, monkeypatch
):
    monkeypatch.setattr(search, "changes_to_try", lambda *_: [("pilots.reference_boost", 0.01)])
    # Eight held-out trials are too few to show the gain every time.
    monkeypatch.setattr(search, "gain", lambda *_: (0.01, 1.0))
    channels = rayleigh(24, 1, 32)
    np.save("h.npy", channels.numpy())
    status, printed, _ = ccm(
        "fit", "--channels", "h.npy", "--rounds", 8, "--workers", 1, "--out", "s.toml"
    )
    site = read_site(Path("s.toml"))
    assert status == 0 and re.search(r"held-out gain .*[+-]0\.", printed)
    assert site.prior.typical_sparsity < 0.2 and site.pilots == shipped_site().pilots
    fitted, shipped = study(
        channels, methods="posterior", rounds=2, sweep={"site": ["s.toml", None]}
    ).values()
    assert_mean(
        shipped["predicted_precision"] - fitted["predicted_precision"], typically=0.19, above=0
    )
    BaseStation("posterior", first_pilots()[3], site="s.toml").save("station.npz")
    Path("s.toml").unlink()
    assert BaseStation.load("station.npz")._loop.context.site == site


def test_moving_channels_calibrate_the_trackers_bound_to_hold_nine_times_in_ten(ccm):
    track, axes = walking(24, 9), "trial,round,ue,antenna"
    np.save("h.npy", track.numpy())
    assert ccm("fit", "--channels", "h.npy", "--axes", axes, "--no-search", "--workers", 1)[0] == 0
    trained = study(track[:16], axes, methods="tracker", site="site.toml")["tracker"]
    assert 0.85 < np.mean(trained["beam_precision"] >= trained["precision_bound"]) < 0.95
    found, shipped = read_site(Path("site.toml")).confidence, shipped_site().confidence
    assert found.tracker_bound != shipped.tracker_bound
    assert found.posterior_bound == shipped.posterior_bound


@pytest.mark.usefixtures("short_chains")
def test_a_fit_without_the_bound_writes_no_weights_and_may_be_repeated(ccm, monkeypatch):
    monkeypatch.setattr(search, "changes_to_try", lambda *_: [("pilots.reference_boost", 0.01)])
    np.save("h.npy", rayleigh(24, 1, 32).numpy())
    fit = ("fit", "--channels", "h.npy", "--rounds", 2, "--workers", 1, "--no-bound")
    assert ccm(*fit)[0] == ccm(*fit)[0] == 0
    assert "[confidence]" not in Path("site.toml").read_text()
    assert ccm(*fit, "--no-search")[0] == 2


def test_a_constant_keeps_its_released_name():
    Path("s.toml").write_text("[tracker]\neagerness = 3")
    assert read_site(Path("s.toml")).tracker.innovation_weight == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[prior]\nazimuth = 1", "did you mean 'azimuths'"),
        ("[prior]\nfloor = -1", "above 0"),
        ("[confidence]\ntracker_mean = [1]", "list of"),
    ],
)
def test_a_bad_site_file_is_refused(text, cause):
    Path("s.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_site(Path("s.toml"))
