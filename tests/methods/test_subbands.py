"""Subband reports in studies, stations and logs."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from ccm_torch import BaseStation, Estimate, InputError, Status, first_pilots, run_study
from ccm_torch.core.linalg import abs2
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.sectors import best_sector
from ccm_torch.nr.subbands import SubbandHandset
from tests.margins import assert_mean, finely
from tests.support import (
    CPU,
    HALF,
    ROOT,
    halved,
    rayleigh,
    start,
    study,
    summary,
    two_delays,
    walking,
)

AXES = "trial,subcarrier,ue,antenna"
FIELD = {"subbands": 5, "cqi_table": 2, "snr_db": 20, "data_snr_db": 30}


def handset(table=2, mode=1, device=CPU):
    return SubbandHandset(
        Panel(2, 2), device, subbands=5, mode=mode, snr=1e3, table=table, offset_db=4
    )


def station(method="posterior", users=2, **settings):
    settings = {"subbands": 5, "cqi_table": 2, "ue_antennas": 1} | settings
    return BaseStation(method, first_pilots()[3], users=users, **settings)


def play(served, rounds, user=None):
    """A log's arrays."""
    channel, rows = two_delays(len(served.pilot)), []
    for _ in range(rounds):
        sent = (user or handset()).report(channel @ served.pilot[:, None])
        rows.append((served.pilot, sent.subband_pmi, sent.cqi, sent.subband_cqi))
        served.update(sent.subband_pmi, sent.cqi, subband_cqi=sent.subband_cqi)
    parts = (torch.stack(part, 1).numpy() for part in zip(*rows, strict=True))
    return dict(zip(("Q", "pmi", "cqi", "subband_cqi"), parts, strict=True))


@pytest.mark.parametrize(("trials", "coverage"), [(14, 0.76), finely(48, 0.85)])
def test_posterior_passes_the_rivals_in_13_subbands_and_keeps_its_bound(trials, coverage):
    found = run_study(
        **FIELD | {"subbands": 13, "channels": "cdl-c", "bandwidth_mhz": 10, "ue_antennas": 1},
        methods="posterior,etype2,type1,type2,perfect,baseline",
        trials=trials,
        rounds=18,
        cell_users=2,
        workers=1,
    )
    last = {row["method"]: row for row in found.summary}
    for score in ("subband_precision", "sgcs"):
        final = {name: curve[score][:, -1] for name, curve in found.trials.items()}
        assert_mean(final["etype2"] - final["type1"], typically=0.36, above=0)
        assert_mean(final["posterior"] - final["etype2"], typically=0.07, above=0)
        assert_mean(final["posterior"] - final["type2"], typically=0.31, above=0)
    rates = {name: curve["sum_rate"][::2, -1] for name, curve in found.trials.items()}
    assert_mean(rates["posterior"] - rates["type1"], typically=9.27, above=0)
    assert_mean(rates["perfect"] - rates["posterior"], typically=1.58, above=0)
    assert last["perfect"]["subband_precision"] == pytest.approx(1) == last["perfect"]["sgcs"]
    bits = [last[name]["feedback_bits"] for name in ("posterior", "type1", "etype2")]
    assert bits == [18 * 62, 64, 202]
    own = found.trials["posterior"]
    holds = own["subband_precision"] >= own["precision_bound"]
    assert (
        last["posterior"]["bound_coverage"] == holds[own["precision_bound"][:, -1] > 0, -1].mean()
    )
    assert_mean(holds[:, 4:], typically=0.94, above=coverage)
    assert_mean(own["precision_bound"][:, -1], typically=0.87, above=0.6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_tracker_follows_walkers_in_each_subband():
    near, far = (halved(walking(24, 25, seed=seed))[:, :, None] for seed in (0, 1))
    track = near + far * torch.exp(-0.8j * torch.arange(5).repeat_interleave(2) * 2)[:, None, None]
    axes, late = "trial,round,subcarrier,ue,antenna", np.s_[:, 16:]
    ours = study(track, axes, methods="tracker", **HALF, **FIELD)["tracker"]
    single = study(track, axes, methods="tracker", **HALF, **FIELD, subband_reports=False)[
        "tracker"
    ]
    reached = ours["subband_precision"]
    assert_mean((reached - single["subband_precision"])[late], typically=0.27, above=0.05)
    assert_mean((reached >= ours["precision_bound"])[late], typically=0.99, above=0.85)


def test_a_history_shortens_the_start_and_another_users_costs_little():
    channel, means = two_delays(24), {}
    past = (channel.mH @ channel).mean(1)
    for name, history in {"own": past, "other": past.roll(1, 0), "none": 0 * past}.items():
        np.save(f"{name}.npy", history.numpy())
        given = {} if name == "none" else {"history": f"{name}.npy"}
        found = study(channel, AXES, methods="posterior", rounds=6, **FIELD, **given)["posterior"]
        means[name] = found["subband_precision"][:, 3:].mean(1)
    assert_mean(means["own"] - means["none"], typically=0.38, above=0.05)
    assert_mean(means["other"] - means["none"], typically=-0.05, above=-0.15)


def test_wideband_reports_give_what_they_give_without_subbands():
    both = {"methods": "posterior,cutting-plane", "rounds": 3}
    plain = study(two_delays(2), AXES, **both)
    scored = study(two_delays(2), AXES, **both, subbands=5, subband_reports=False)
    for name in plain:
        np.testing.assert_array_equal(plain[name]["rmse"], scored[name]["rmse"])
        assert "sgcs" in scored[name].keys() - plain[name].keys()


@pytest.mark.parametrize(
    ("method", "table", "mode"), [("posterior", 2, 1), ("tracker", None, 2), ("baseline", 2, 2)]
)
@pytest.mark.usefixtures("short_chains")
def test_a_station_its_saved_state_and_its_logs_agree(ccm, method, table, mode):
    served = station(method, cqi_table=table, codebook_mode=mode, ue_antennas=None)
    log = play(served, 3, user := handset(table, mode))
    np.savez("log.npz", **log)
    with Path("log.csv").open("w") as stream:
        print("user,round,subband,pmi,cqi,subband_cqi", file=stream)
        for k, t in np.ndindex(2, 3):
            print(k, t + 1, "wb", "", log["cqi"][k, t], "", sep=",", file=stream)
            for s in range(5):
                own = (log["pmi"][k, t, s], "", log["subband_cqi"][k, t, s])
                print(k, t + 1, s + 1, *own, sep=",", file=stream)
    flags = ["--method", method, "--codebook-mode", mode, *["--cqi-table", 2] * bool(table)]
    for name in ("log.npz", "log.csv"):
        assert ccm("estimate", name, "--pilots", "log.npz", "--out", "c.npz", *flags)[0] == 0
        beams = torch.from_numpy(np.load("c.npz")["subband_beams"])
        assert abs2((beams.conj() * served.estimate.subband_beams).sum(2)).min() > 0.99

    served.save("station.npz")
    loaded = BaseStation.load("station.npz")
    assert torch.equal(loaded.estimate.subband_beams, served.estimate.subband_beams)
    play(served, 1, user), play(loaded, 1, user)
    assert torch.equal(loaded.estimate.subband_covariance, served.estimate.subband_covariance)
    assert torch.equal(loaded.pilot, served.pilot) and served.precoder().shape == (5, 32, 2)


@pytest.mark.parametrize(
    ("method", "top", "mode", "bits"),
    [("posterior", 2, 1, 31), ("tracker", 4, 1, 32), ("baseline", 3, 2, 40)],
)
@pytest.mark.usefixtures("short_chains", "no_plots")
def test_a_study_of_higher_ranks_uses_each_report_and_its_log_gives_the_same(
    ccm, method, top, mode, bits
):
    np.save("h.npy", rayleigh(10, 4, 32).view(2, 5, 4, 32).numpy())
    flags = ["--subbands", 5, "--cqi-table", 2, "--codebook-mode", mode]
    own = ["--max-rank", top, "--data-snr-db", 45, "--rounds", 3, "--save-log", "--save-estimates"]
    command = ["run", "--channels", "h.npy", "--axes", AXES, "--methods", method, "--workers", 1]
    assert ccm(*command, *flags, *own, "--out", "r")[0] == 0
    found, log = np.load("r/trials.npz"), f"r/logs/{method}"
    assert np.load(f"{log}.npz")["ri"].max() == top
    assert Status.SKIPPED not in found["status"] and Status.FAILED not in found["status"]
    assert summary("r")[0]["feedback_bits"] == str(bits)
    flags += ["--pilots", f"{log}.npz", "--ue-antennas", 4, "--method", method, "--out", "c.npz"]
    for kind in ("csv", "npz"):
        assert ccm("estimate", f"{log}.{kind}", *flags)[0] == 0
        pair = (np.load("c.npz")["subband_covariance"], found["subband_C_0"])
        one, other = (
            x / np.linalg.norm(x.reshape(2, -1), axis=1)[:, None, None, None] for x in pair
        )
        assert (one.conj() * other).real.sum((1, 2, 3)).min() > 0.9


def test_a_shifted_log_loses_its_bound(ccm):
    first = best_sector(two_delays(18).flatten(1, 2), first_pilots())
    log = play(BaseStation("posterior", first, subbands=5, cqi_table=2, ue_antennas=1), 20)
    flagged = []
    for shift in (0, 1):
        np.savez("log.npz", **log | {"Q": np.roll(log["Q"], shift, 1)})
        as_logged = ["--cqi-table", 2, "--ue-antennas", 1, "--report-delay", 0]
        ccm("estimate", "log.npz", *as_logged, "--out", "c.npz")
        flagged.append(np.load("c.npz")["status"] == Status.MOVED)
    assert_mean(flagged[0], typically=0, below=0.3)
    assert_mean(flagged[1], typically=0.92, above=0.45)


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_lost_reports_and_higher_ranks_without_valid_pmis_hold_the_estimate():
    play(served := station(users=3), 1)
    before = served.estimate.subband_covariance
    after = served.update([None, [8, 1, 3, 4, 4], [4] * 5], [None, 9, 9], ri=[1, 2, 1])
    assert after.status.tolist() == [Status.NO_REPORT, Status.SKIPPED, Status.SOLVED]
    assert (after.subband_covariance == before).flatten(1).all(1).tolist() == [True, True, False]
    assert (
        served.update([[4] * 5, 310, None], [9, 9, None], ri=[1, 2, 1]).status[1] == Status.SKIPPED
    )
    assert station(users=None).update(310, 9, ri=2).status == Status.SKIPPED


@pytest.mark.parametrize(
    ("pmi", "subband_cqi", "cause"),
    [
        ([4, 5, 6, 7, 8], None, "differ in i1"),
        ([4, 5, 6, 7], None, "5 subbands"),
        ([4] * 5, [0, 1, 2, 3, 4], "2-bit offset"),
    ],
)
def test_a_bad_report_changes_nothing(pmi, subband_cqi, cause):
    served = station(users=None)
    with pytest.raises(InputError, match=cause):
        served.update(pmi, 9, subband_cqi=subband_cqi)
    assert served.rounds == 0 and served.estimate is None


@pytest.mark.parametrize(
    ("subcarriers", "settings", "cause"),
    [
        (1, {"subbands": 2}, "needs a band"),
        (4, {"subbands": 5}, "only 4 subcarriers"),
        (4, {"methods": "etype2"}, "needs --subbands"),
    ],
)
def test_a_study_that_cannot_have_subbands_is_refused(subcarriers, settings, cause):
    with pytest.raises(InputError, match=cause):
        study(two_delays(2, subcarriers), AXES, out="out", **settings)
    assert not Path("out").exists()


@pytest.mark.parametrize("method", ["posterior", "tracker"])
@pytest.mark.usefixtures("short_chains")
def test_whole_rounds_run_on_fake_tensors(method):
    channel = rayleigh(3, 5, 16).to(meta := torch.device("meta"))
    loop, user = start(method, channel, rank=None, subbands=5, cqi_table=2)[0], handset(device=meta)
    with FakeTensorMode(allow_non_fake_inputs=True):
        beams = loop.step(user.report((channel @ loop.pilot)[:, :, None])).subband_beams
    assert beams.device == meta and beams.shape == (3, 5, 16)


def test_cqis_at_the_top_of_the_table_do_not_pass_for_motion():
    loud = FIELD | {"data_snr_db": 55, "snr_db": None}
    found = study(two_delays(14), AXES, methods="posterior", rounds=18, **loud)["posterior"]
    assert_mean(found["status"][:, -1] == Status.MOVED, typically=0, below=0.3)
    assert_mean(found["subband_precision"][:, -1], typically=0.93, above=0.8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("trials", "coverage"), [(36, 0.73), finely(300, 0.85)])
def test_posterior_withdraws_its_bound_for_walkers(trials, coverage):
    near, far = (halved(walking(trials, 25, seed=seed))[:, :, None] for seed in (0, 1))
    track = near + far * torch.exp(-1.6j * torch.arange(5))[:, None, None]
    found = study(track, "trial,round,subcarrier,ue,antenna", methods="posterior", **HALF, **FIELD)
    own = found["posterior"]
    assert_mean(own["status"][:, -1] == Status.MOVED, typically=0.99, above=0.7)
    holds = own["subband_precision"] >= own["precision_bound"]
    assert_mean(holds[:, 18:], typically=0.91, above=coverage)


@pytest.mark.quality
def test_the_second_report_does_not_lead_the_beam_astray():
    found = run_study(
        **FIELD, bandwidth_mhz=10, methods="posterior", trials=50, rounds=3, workers=1
    )
    first, second, third = found.trials["posterior"]["beam_precision"].T
    assert_mean(second - first, typically=0.02, above=-0.06)
    assert_mean(third - second, typically=0.04, above=-0.02)


def test_a_subband_may_lack_its_cqi_and_offsets_without_a_table_are_noticed():
    gaps = [
        station(users=None).update([4] * 5, 9, subband_cqi=[0, x, 1, 3, 0]) for x in (None, np.nan)
    ]
    assert torch.equal(gaps[0].subband_covariance, gaps[1].subband_covariance)
    station().update([[4] * 5] * 2, [9, 9], subband_cqi=[None, [0, None, 1, 3, 0]])
    with pytest.warns(UserWarning, match="looks like offsets"):
        station(users=None, cqi_table=None).update([4] * 5, 0.5, subband_cqi=[0, 1, 1, 3, 0])
    with pytest.raises(InputError, match="takes wideband reports"):
        station("cutting-plane", users=None).update([4] * 5, 9)


class TakesRanks:
    takes_subbands = takes_subband_ranks = True

    def __init__(self, context):
        pass

    def update(self, report):
        TakesRanks.last = report
        return Estimate(report.pilot @ report.pilot.mH)


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_a_method_that_takes_ranks_gets_no_made_up_pmis():
    served = station(f"{__name__}:TakesRanks+baseline", users=3)
    after = served.update([[2, 3, 3, 2, 2], 3, [0, 1, 2, 3, 0]], [9] * 3, ri=[2] * 3)
    assert after.status.tolist() == [Status.SOLVED, Status.SKIPPED, Status.SKIPPED]
    assert TakesRanks.last.subband_pmi[0].tolist() == [2, 3, 3, 2, 2]
    one = station(f"{__name__}:TakesRanks+baseline", subbands=1)
    assert (one.update([3, 2], [9, 9], ri=[2, 2]).status == Status.SOLVED).all()


@pytest.mark.parametrize(("version", "used"), [(3, [True, False, False]), (4, [True, False, True])])
def test_a_saved_report_of_a_higher_rank_is_used_only_if_it_was_checked(version, used):
    path = ROOT / f"tests/data/format_{version}_subband_ranks.npz"
    BaseStation.load(path, method=f"{__name__}:TakesRanks+baseline")
    assert TakesRanks.last.received.tolist() == used


def test_coarse_cqis_in_few_subbands_do_not_pass_for_motion():
    settings = {"subbands": 4, "cqi_step_db": 6, "rounds": 16}
    channel, axes = halved(two_delays(16, 16, rows=2)), "trial,subcarrier,ue,antenna"
    found = study(channel, axes, methods="posterior", **settings, **HALF)["posterior"]
    assert_mean(found["status"][:, -1] == Status.MOVED, typically=0.02, below=0.35)
