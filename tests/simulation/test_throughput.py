"""Throughput against Sionna called directly, and the pilots' cost against hand counts."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from ccm_torch import run_study
from ccm_torch.core.sionna_fence import fenced
from ccm_torch.experiments.when_it_pays import SUITE
from ccm_torch.simulation.link import Link
from ccm_torch.simulation.offers import CqiFilter, Offer, layer_sinrs
from ccm_torch.simulation.throughput import pilot_cost
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study
from tests import seeds
from tests.margins import assert_mean
from tests.support import few_paths, rayleigh, study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("settings", "elements", "of"),
    [
        ({"methods": "type1"}, 32, 840),
        ({"methods": "type2", "active_users": 16, "benchmark_every": 4}, 32, 3360),
        ({"methods": "perfect"}, 0, 840),
        ({"methods": "tracker"}, 8, 840),
        ({"methods": "tracker", "active_users": 16}, 128, 840),
        ({"methods": "tracker", "ports": 4, "report_period_ms": 20}, 4, 3360),
        ({"methods": "tracker", "cell_users": 4}, 32, 840),
        (
            {"methods": "tracker", "cell_users": 4, "shared_pilots": True, "active_users": 9},
            24,
            840,
        ),
        ({"methods": "tracker", "active_users": 200}, 840, 840),
    ],
)
def test_the_pilots_take_their_resource_elements(settings, elements, of):
    (curve,), _ = plan_curves(Study(throughput=True, **settings))
    assert pilot_cost(curve.scenario) == pytest.approx(elements / of)


def test_the_throughput_is_net_of_the_pilots():
    settings = {"methods": "baseline", "throughput": True, "rounds": 2}
    one, many = (study(few_paths(3), active_users=n, **settings)["baseline"] for n in (1, 16))
    assert one["throughput"].any()
    np.testing.assert_allclose(many["throughput"], one["throughput"] * (840 - 128) / (840 - 8))


def test_a_cell_of_users_who_do_not_interfere_has_the_sum_of_their_throughputs():
    channel, settings = torch.eye(32)[:2, None].cdouble(), {"throughput": True, "rounds": 2}
    alone = study(channel, methods="perfect", data_snr_db=15, **settings)["perfect"]
    shared_snr = 15 + 10 * np.log10(2)
    cell = study(channel, methods="perfect", cell_users=2, data_snr_db=shared_snr, **settings)
    assert alone["throughput"].all()
    np.testing.assert_allclose(cell["perfect"]["throughput"][0], alone["throughput"].sum(0))


@pytest.mark.parametrize("cqi_table", [None, 2])
@pytest.mark.usefixtures("short_chains")
def test_a_methods_mcs_is_about_right_before_the_outer_loop_has_settled(cqi_table):
    settings = {"throughput": True, "rounds": 3, "cqi_table": cqi_table, "data_snr_db": 12}
    ours, best = study(few_paths(24), methods="posterior,perfect", **settings).values()
    assert_mean(ours["throughput"] / best["throughput"], typically=0.7, above=0.4)


def test_jitter_reaches_a_benchmarks_cqi_and_not_its_precoder():
    settings = {"methods": "type1", "throughput": True, "rounds": 3}
    calm, rough = (study(few_paths(8), cqi_jitter_db=x, **settings)["type1"] for x in (0, 6))
    np.testing.assert_equal(calm["beam_precision"], rough["beam_precision"])
    assert (calm["throughput"] != rough["throughput"]).any()


@pytest.mark.usefixtures("short_chains", "no_plots")
def test_when_it_pays_charges_more_users_as_a_study_with_them_does():
    flags = {"trials": 4, "rounds": 4, "workers": 1, "sweep": {"speed_kmh": [3]}}
    parts = {name: x for name, x in SUITE.parts.items() if name == "wideband_alone"}
    assert replace(SUITE, parts=parts).run(flags) == 0
    with Path("results/when_it_pays/when_it_pays.csv").open() as stream:
        (row,) = (row for row in csv.DictReader(stream) if row["active_users"] == "16")
    direct = run_study(**SUITE.settings | parts["wideband_alone"] | flags, active_users=16)
    ours, type1 = (own["throughput"][:, 2:].mean() for own in direct.trials.values())
    assert float(row["throughput_ratio"]) == pytest.approx(ours / type1)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"report_delay": 3, "rounds": 3}, "no report arrives"),
        ({"throughput": True, "active_users": 105}, "take the whole downlink"),
    ],
)
def test_a_study_that_can_only_give_zeros_says_so(settings, problem):
    assert any(problem in note for note in plan_curves(Study(**settings))[1])


def called_directly(sinr, slots):
    """Bits per resource element, with Sionna's own effective SINR and HARQ draws."""
    users, layers = sinr.shape
    grid = sinr.float().expand(14, 52 * 12, users, layers)
    elements, believed = torch.full((users,), 14 * 52 * 12 * layers), sinr.log1p().mean(1).expm1()
    with fenced(seeds.SHIFT):
        from sionna.sys import OuterLoopLinkAdaptation, PHYAbstraction

        phy, harq, total = PHYAbstraction(), None, 0
        outer_loop = OuterLoopLinkAdaptation(phy, users)
        for _ in range(slots):
            mcs = outer_loop(elements, harq, believed, mcs_table_index=2, mcs_category=1)
            bits, harq, *_ = phy(mcs, sinr=grid, mcs_table_index=2, mcs_category=1)
            total = total + bits.double()
    return total / slots / (14 * 52 * 12)


def test_perfect_agrees_with_a_loop_that_calls_sionna_directly():
    channel = rayleigh(40, 2, 32)
    found = study(
        channel, methods="perfect", throughput=True, max_layers=2, data_snr_db=18, rounds=30
    )
    own = found["perfect"]
    direct = called_directly(torch.linalg.svdvals(channel).square() * 10**1.8 / 2, 150).numpy()
    assert (own["layers"] == 2).all()
    assert_mean(own["throughput"].mean(1) / direct, typically=1, above=0.97, below=1.03)
    assert_mean(own["block_errors"][:, 10:], typically=0.1, above=0.08, below=0.12)


def test_the_link_tells_sinrs_apart_that_single_precision_would_not():
    sinr = 10 * (1 + 1e-9 * torch.arange(2).double())
    link = Link(0, range(2))
    link.send(sinr, sinr[:, None, None], torch.ones(2).long(), 1)
    first, second = link.outer_loop.sinr_eff_db_last
    assert first < second


def test_layers_interfere_as_at_an_mmse_receiver():
    channel, precoder = rayleigh(3, 2, 8)[:, None], rayleigh(3, 8, 2, seed=1)[:, None]
    first, second = (channel @ precoder)[:, 0].split(1, 2)
    wanted = first.mH @ torch.linalg.solve(torch.eye(2) / 50 + second @ second.mH, first)
    torch.testing.assert_close(layer_sinrs(channel, precoder, 50)[:, 0, 0], wanted.real.flatten())


def test_a_second_layer_is_sent_only_where_it_carries_more():
    beams, gains = (
        torch.eye(2).expand(4, 1, 2, 2),
        torch.tensor([[3, 1], [900, 800], [200, 1], [0, 0.0]]),
    )
    offer = Offer.best([(beams[..., :n], gains[:, None, :n] / n) for n in (1, 2)])
    assert offer.layers.tolist() == [1, 2, 1, 0]


@pytest.mark.parametrize(
    "settings",
    [{"max_layers": 2}, {"cell_users": 2}, {"cell_users": 2, "subbands": 3, "cqi_table": 2}],
    ids=["two layers", "cell", "subbands"],
)
@pytest.mark.usefixtures("short_chains", "no_plots")
def test_every_kind_of_method_is_late_and_the_link_is_the_same_in_any_block(settings):
    methods = "tracker,baseline,type1,type2,perfect" + ",etype2" * ("subbands" in settings)
    np.save("H.npy", rayleigh(12, 2, 16).view(4, 3, 2, 16).numpy())
    file = {"channels": "H.npy", "axes": "trial,subcarrier,ue,antenna", "panel": "4x2"}
    flaws = {"report_delay": 1, "cqi_jitter_db": 1, "ue_averaging": 0.3, "snr_db": 20}
    common = {
        "throughput": True,
        "rounds": 3,
        "workers": 1,
        "data_snr_db": 30,
        **file,
        **flaws,
        **settings,
    }
    whole = run_study(methods=methods, **common)
    for own in whole.trials.values():
        assert not own["throughput"][:, 0].any() and (own["layers"][:, 1:] > 0).all()
    assert whole.summary[-1]["throughput"] > 1
    halves = run_study(methods="type1", block_size=2, **common)
    np.testing.assert_allclose(*(x.trials["type1"]["throughput"] for x in (whole, halves)))


def test_the_uplinks_history_waits_for_no_report():
    settings = {"methods": "uplink", "history_carrier_ghz": 1.1, "throughput": True, "rounds": 2}
    found = run_study(report_delay=1, trials=2, workers=1, **settings).trials["uplink"]
    assert found["layers"].all() and found["beam_precision"].all()


def test_a_benchmarks_cqis_are_smoothed_only_where_that_predicts_them_better():
    smooth = CqiFilter()
    for done in range(30):
        found = smooth(torch.tensor([1.2**done, 4.0 if done % 2 else 0.25]))
    assert found.tolist() == [pytest.approx(1.2**29, rel=1e-5), pytest.approx(1, abs=0.15)]


def test_better_reports_give_more_and_noise_reaches_the_benchmarks():
    settings = {
        "methods": "type1,type2,perfect",
        "throughput": True,
        "rounds": 8,
        "data_snr_db": 15,
    }
    clean, noisy = (study(few_paths(20), snr_db=x, **settings) for x in (None, -10))
    type1, type2, perfect = (own["throughput"] for own in clean.values())
    assert_mean(type2 - type1, typically=0.5, above=0.05)
    assert_mean(perfect - type2, typically=0.25, above=0.05)
    assert_mean(type2 - noisy["type2"]["throughput"], typically=2, above=0.5)
    np.testing.assert_equal(perfect, noisy["perfect"]["throughput"])
