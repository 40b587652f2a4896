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
from tests.support import ROOT, few_paths, summary

PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_a_loop_with_ones_own_ue():
    names = runpy.run_path(ROOT / "examples/own_ue.py")
    assert names["precision"] > 0.95 and names["station"].rounds < 15


def test_a_new_pilot_design(ccm):
    flags = ["--trials", 2, "--rounds", 3, "--workers", 1, "--out", "r"]
    assert ccm("run", ROOT / "examples/own_pilots.toml", *flags)[0] == 0
    assert {row["method"] for row in summary("r")} == {"posterior", "unwhitened", "type2"}


def test_a_quadriga_export(monkeypatch):
    exported = few_paths(10, rows=2).numpy().reshape(10, 2, 2, 16).transpose(1, 3, 2, 0)
    scipy.io.savemat("quadriga.mat", {"H": exported.reshape(2, 32, 10)})
    monkeypatch.setattr(sys, "argv", ["", "quadriga.mat"])
    results = runpy.run_path(ROOT / "examples/quadriga_results.py")["results"]
    assert np.mean(results.trials["posterior"]["beam_precision"][:, -1]) > 0.9


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_snippets_run_and_its_commands_and_links_exist(page):
    names = {}
    for code in snippets(page, "python"):
        exec(code, names)
    for text in snippets(page, "toml"):
        Path("s.toml").write_text(text, encoding="utf-8")
        assert ccm_torch.run_study("s.toml", trials=1, rounds=1, workers=1).summary
    for line in "".join(snippets(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("ccm "):
            assert build_parser().parse_args(shlex.split(line, comments=True)[1:]).command
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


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
