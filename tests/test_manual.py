"""The examples, and the snippets and commands of the manual."""

import doctest
import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import ccm_torch
from ccm_torch.cli.app import build_parser
from ccm_torch.execution.settings import Cluster, Execution
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.studies.settings import Study
from tests.margins import assert_mean
from tests.support import ROOT, few_paths, record, summary, walking

PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def users_files(no_plots):
    """Those that the manual's commands name. Plots are drawn in the experiments' own tests."""
    channels, log = few_paths(12, rows=2).numpy(), record("baseline", few_paths(1), 2)
    np.savez("drop.npz", H=channels)
    scipy.io.savemat("drops.mat", {"H": channels})
    np.savez("tracks.npz", H=walking(4, 3))
    np.savez("past.npz", H=channels[:4])
    np.savez("log.npz", **log)
    np.save("pilots.npy", log["Q"])
    Path("reports.csv").write_text("pmi,cqi\n17,9\n80,8\n")
    Path("study.toml").write_text('channels = "rayleigh"')
    Path("quadriga").mkdir()
    scipy.io.savemat("quadriga/los.mat", {"H": channels.transpose(1, 2, 0)[:, :, None, None]})


def run_small(ccm, words):
    """What needs a cluster or a GPU is only parsed, and the experiments have their own tests."""
    small = ["--trials", "4", "--rounds", "2", "--workers", "1"]
    match words:
        case ["ccm", "submit" | "bench", *_]:
            assert build_parser().parse_args(words[1:]).command
        case ["ccm", "fit", *flags]:
            assert ccm("fit", *flags, "--rounds", 2, "--workers", 1, "--no-search")[0] == 0
        case ["ccm", command, *flags]:
            status, _, errors = ccm(command, *flags, *small * (command == "run"))
            assert status == 0, errors
        case ["python", "-m", module, *flags]:
            experiment = importlib.import_module(module)
            assert not flags or experiment.main([*flags, *small]) == 0
        case ["python", script]:
            assert (ROOT / script).exists()
        case ["make", target, *_]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case ["docker" | "apptainer" | ".", *_] | []:  # they need what a test machine lacks
            pass
        case _:
            pytest.fail(f"no way to try this line of the manual: {shlex.join(words)}")


@pytest.mark.parametrize("line", ["cmm run", "make nothing", "python -m nowhere", "ccm run --no"])
def test_a_wrong_line_in_the_manual_would_be_noticed(ccm, line):
    with pytest.raises((pytest.fail.Exception, AssertionError, ImportError)):
        run_small(ccm, line.split())


def test_the_tutorial(monkeypatch):
    monkeypatch.setenv("TUTORIAL_TRIALS", "10")
    monkeypatch.setenv("TUTORIAL_ROUNDS", "6")
    names = runpy.run_path(str(ROOT / "examples/tutorial.py"), run_name="__main__")
    assert len(list(Path("results/tutorial").glob("*.png"))) == 4
    assert_mean(names["results"].trials["mine"]["beam_precision"], typically=0.7, above=0.3)


def test_a_loop_with_ones_own_ue():
    names = runpy.run_path(ROOT / "examples/own_ue.py")
    station = names["station"]
    assert station.rounds < 35 and station.estimate.precision_bound >= 0.95
    assert names["precision"] > 0.8


def test_a_new_pilot_design(ccm):
    flags = ["--trials", 2, "--rounds", 3, "--workers", 1, "--out", "r"]
    assert ccm("run", ROOT / "examples/own_pilots.toml", *flags)[0] == 0
    assert {row["method"] for row in summary("r")} == {"posterior", "unwhitened", "type2"}


def test_a_quadriga_export(monkeypatch):
    exported = few_paths(10, rows=2).numpy().reshape(10, 2, 2, 16).transpose(1, 3, 2, 0)
    scipy.io.savemat("quadriga.mat", {"H": exported.reshape(2, 32, 10)})
    monkeypatch.setattr(sys, "argv", ["", "quadriga.mat"])
    results = runpy.run_path(ROOT / "examples/quadriga_results.py")["results"]
    assert_mean(results.trials["posterior"]["beam_precision"][:, -1], typically=0.97, above=0.87)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("short_chains")
def test_a_pages_snippets_and_commands_run_and_its_links_exist(ccm, users_files, page):
    names = {}
    for code in snippets(page, "python"):
        exec(code, names)
    for text in snippets(page, "toml"):
        Path("s.toml").write_text(text, encoding="utf-8")
        assert ccm_torch.run_study("s.toml", trials=1, rounds=1, workers=1).summary
    for line in "".join(snippets(page, "sh")).replace("\\\n", "").splitlines():
        run_small(ccm, shlex.split(line, comments=True))
    for link, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / (link or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall("^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_every_setting_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [*Study.options(), *Execution.options(), *Cluster.options()]
    assert [name for name in names if "--" + name.replace("_", "-") not in manual] == []


@pytest.mark.parametrize("name", ["BaseStation", "first_pilots", "run_study", "type1_codebook"])
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(getattr(ccm_torch, name).__module__))
    assert outcome.attempted and not outcome.failed


def test_help_shows_every_setting():
    assert all(f"\n{name} : " in ccm_torch.BaseStation.__doc__ for name in MethodSettings.options())
    names = [*Study.options(), *Execution.options()]
    assert all(f"\n{name} : " in ccm_torch.run_study.__doc__ for name in names)
    assert "cqi_table : int, default None" in ccm_torch.BaseStation.__doc__
    assert Study.options()["report_period_ms"].help in ccm_torch.run_study.__doc__
