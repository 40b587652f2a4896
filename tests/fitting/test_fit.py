import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from ccm_torch import BaseStation, first_pilots
from ccm_torch.fitting import calibration, fit
from ccm_torch.methods.site import Site
from ccm_torch.station.site_file import read_site
from tests.margins import assert_mean
from tests.seeds import generator
from tests.support import HALF, halved, rayleigh, study, two_delays, walking

SMALL = ("--channels", "h.npy", "--panel", "4x2", "--ports", 4, "--workers", 1)


def test_the_conformal_factor_is_that_of_the_worst_round_among_the_bounds_that_were_given():
    excess = np.linspace(0, 1, 19)[generator().permutation(19), None] * [0.5, 2, 9]
    bound = np.full((19, 3), 0.5) * [1, 1, 0]
    factor = calibration.conformal_factor({"bound": bound, "precision": expit(-excess)})
    assert factor == pytest.approx(np.exp(2 * 17 / 18), rel=1e-3)  # the 18th of 19, for 18 / 20


def test_a_fit_to_rayleigh_channels_finds_them_rich_and_serves_studies_and_stations(ccm):
    channels = rayleigh(24, 1, 16)
    np.save("h.npy", channels.numpy())
    status, printed, _ = ccm("fit", *SMALL, "--rounds", 10, "--out", "s.toml")
    site = read_site("s.toml").site
    assert status == 0 and re.search(r"held-out gain .*[+-]0\.", printed)
    assert site.posterior.weights[0] < 1 / 3 and site.tracker == Site().tracker
    sweep = {"site": ["s.toml", None]}
    fitted, plain = study(channels, methods="posterior", rounds=2, sweep=sweep, **HALF).values()
    less = plain["predicted_precision"] - fitted["predicted_precision"]
    assert_mean(less, typically=0.04, above=0)
    BaseStation("posterior", first_pilots()[3], site="s.toml").save("station.npz")
    Path("s.toml").unlink()
    assert BaseStation.load("station.npz")._loop.context.site == site


@pytest.mark.parametrize("subbands", [None, 2])
@pytest.mark.usefixtures("short_chains")
def test_the_trackers_bound_just_holds_on_the_trials_that_chose_its_factor(ccm, subbands):
    track = np.stack([halved(walking(15, 5, seed=seed)) for seed in (0, 1)], 2)
    np.save("h.npy", track)
    axes, flags = "trial,round,subcarrier,ue,antenna", ["--subbands", 2] * bool(subbands)
    assert ccm("fit", *SMALL, "--axes", axes, *flags, "--no-search")[0] == 0
    site = read_site("site.toml").site
    assert site.tracker.weights == Site().tracker.weights and site.posterior == Site().posterior
    settings = {"methods": "tracker", "site": "site.toml", "subbands": subbands, "trials": 10}
    found = study(track, axes, **settings, **HALF)["tracker"]
    margins = found.get("subband_precision", found["beam_precision"]) - found["precision_bound"]
    assert margins.min() == pytest.approx(0, abs=1e-3)


@pytest.mark.usefixtures("short_chains")
def test_the_held_out_trials_choose_nothing(ccm):
    channels, texts = rayleigh(12, 1, 16), []
    Path("site.toml").write_text("[tracker]\nbound_factor = 2")  # a site file may be replaced
    for others in (channels[8:], halved(two_delays(4)[:, 0])):
        np.save("h.npy", np.concatenate([channels[:8], others]))
        _, printed, errors = ccm("fit", *SMALL, "--rounds", 3)
        assert "8 trials are too few to fit a 90% bound" in errors
        texts.append((printed, Path("site.toml").read_text()))
    assert texts[0][1] == texts[1][1] and texts[0][0] != texts[1][0]


@pytest.mark.usefixtures("short_chains")
def test_a_fit_keeps_what_it_is_not_asked_for_and_may_be_repeated(ccm):
    np.save("h.npy", rayleigh(fit.FEWEST_TRIALS, 1, 16).numpy())
    Path("given.toml").write_text(
        "[posterior]\nbound_factor = 3\n[tracker]\nweights = [1, 2, 3, 4]"
    )
    command = ("fit", *SMALL, "--rounds", 2, "--site", "given.toml", "--no-bound")
    assert ccm(*command)[0] == ccm(*command)[0] == 0
    site = read_site("site.toml").site
    assert site.posterior.bound_factor == 3 and site.tracker.weights == (1, 2, 3, 4)
    assert ccm(*command, "--no-search")[0] == 2
