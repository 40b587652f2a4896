import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from ccm_torch import RunError, run_study
from ccm_torch.cli.run import run_in_terminal, settings_from
from ccm_torch.execution import folder
from ccm_torch.methods.names import BENCHMARKS, METHODS
from ccm_torch.studies import curves, revisions
from tests.support import ROOT, rayleigh, same_trials, summary

STUDY = "run --channels rayleigh --panel 4x1 --ports 4 --rounds 3 --block-size 2 --workers 1"
RUN = [*STUDY.split(), "--methods", "cutting-plane,posterior", "--trials", 6]


pytestmark = pytest.mark.usefixtures("no_plots", "short_chains")


@pytest.fixture
def computed(monkeypatch):
    """The trials of each call to the simulation."""
    calls, simulate = [], curves.simulate
    monkeypatch.setattr(curves, "simulate", lambda *task: calls.append(task[1]) or simulate(*task))
    return calls


def test_only_new_trials_are_computed(ccm, computed):
    for trials, new in [
        (3, [range(2), range(2, 3)]),
        (3, []),
        (5, [range(3, 4), range(4, 5)]),
        (1, []),
    ]:
        computed.clear()
        assert (
            ccm(*STUDY.split(), "--methods", "baseline", "--trials", trials, "--out", "r")[0] == 0
        )
        assert computed == new and summary("r")[0]["trials"] == str(trials)


def test_shards_in_any_order_give_the_same_trials(ccm):
    ccm(*RUN, "--out", "whole")
    ccm(*RUN, "--out", "split", "--shard", "2/3")
    status, printed, _ = ccm("report", "split")
    assert status == 0 and "missing: 4 trials of posterior (0-3)" in printed
    for shard in ("0/3", "1/3"):
        ccm(*RUN, "--out", "split", "--shard", shard)
    same_trials("whole", "split")


def test_another_study_is_refused_unless_overwriting_is_asked_for(ccm, refused):
    ccm(*RUN, "--out", "r")
    Path("r/notes.txt").write_text("mine")
    before = summary("r")
    assert "seed: 0 there, 1 here" in refused(*RUN, "--out", "r", "--seed", 1)
    assert summary("r") == before
    assert ccm(*RUN, "--out", "r", "--seed", 1, "--overwrite")[0] == 0
    assert summary("r") != before and Path("r/notes.txt").exists()


def test_changed_channels_and_foreign_files_are_refused(ccm, refused):
    command = ["run", "--channels", "h.npy", "--methods", "type1", "--out"]
    np.save("h.npy", rayleigh(3, 2, 32).numpy())
    ccm(*command, "r")
    np.save("h.npy", rayleigh(3, 2, 32, seed=1).numpy())
    assert "content has changed" in refused(*command, "r")
    Path("summary.csv").write_text("mine")
    assert "not from this study" in refused(*command, ".")


def flip_a_bit(raw):
    place = raw.index(b"beam_precision") + 180
    return raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :]


@pytest.mark.parametrize("damage", [lambda raw: raw[:100], flip_a_bit])
def test_a_damaged_block_is_named_and_computed_again(ccm, computed, damage):
    ccm(*RUN, "--out", "r")
    shutil.copytree("r", "before")
    block = next(Path("r/blocks").glob("*/00000002-*"))
    block.write_bytes(damage(block.read_bytes()))
    computed.clear()
    assert f"{block.name} is damaged" in ccm(*RUN, "--out", "r")[2]
    assert computed == [range(2, 4)]
    same_trials("before", "r")


def test_a_full_disk_keeps_the_finished_blocks(ccm, monkeypatch):
    written, savez = [], np.savez

    def fill_up(stream, **arrays):
        if written.append(stream.write(b"")) or len(written) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(stream, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        status, _, errors = ccm(*RUN, "--out", "r")
    assert status == 1 and "No space left" in errors
    assert len([path for path in Path("r/blocks").rglob("*") if path.is_file()]) == 2
    assert "2 kept" in ccm(*RUN, "--out", "r")[1]


def test_a_block_that_does_not_fit_is_retried_in_pieces(monkeypatch):
    settings = {"channels": "rayleigh", "methods": "baseline", "trials": 7, "rounds": 2}
    expected, simulate = run_study(**settings).trials["baseline"], curves.simulate

    def small_device(curve, trials, device):
        if len(trials) > room:
            raise torch.OutOfMemoryError
        return simulate(curve, trials, device)

    monkeypatch.setattr(curves, "simulate", small_device)
    room = 2
    np.testing.assert_allclose(run_study(**settings).trials["baseline"]["rmse"], expected["rmse"])
    room = 0
    with pytest.raises(RunError, match="does not fit"):
        run_study(**settings)


def test_a_folder_of_format_1_opens_whole_and_resumes(ccm, computed):
    fixture = ROOT / "tests/data/format_1"
    shutil.copytree(fixture, "r")
    assert ccm("report", "r")[0] == 0
    for old, new in zip(summary(fixture), summary("r"), strict=True):
        assert old.items() <= new.items()
    flags = ["--methods", "cutting-plane,posterior,type1", "--trials", 4, "--out", "r"]
    status, _, errors = ccm(*STUDY.split(), *flags)
    assert status == 0 and "3 of the 4 trials of cutting-plane are outdated" in errors
    assert computed == [range(3, 4)] * 3


def test_a_later_format_is_refused(refused):
    Path("run.json").write_text('{"format_version": 4}')
    assert "newer" in refused("report", ".")


@pytest.mark.parametrize("version", [2, 3])
def test_a_folder_of_a_later_format_opens_whole(ccm, version):
    fixture = ROOT / f"tests/data/format_{version}"
    shutil.copytree(fixture, "r")
    assert ccm("report", "r")[0] == 0
    for old, new in zip(summary(fixture), summary("r"), strict=True):
        if old["sum_rate_low"].startswith("-"):  # the interval of a rate ends at 0
            old["sum_rate_low"] = "0"
        assert old.items() <= new.items()


def test_a_shard_reads_only_its_own_blocks(ccm, monkeypatch):
    for shard in ("0/3", "1/3"):
        ccm(*RUN, "--out", "r", "--shard", shard)
    read, original = [], folder._read_block
    monkeypatch.setattr(folder, "_read_block", lambda *a: read.append(a[1]) or original(*a))
    ccm(*RUN, "--out", "r", "--shard", "1/3")
    assert read == [range(2, 4)] * 2


@pytest.mark.parametrize(
    ("change", "outdated", "cause"),
    [
        (
            lambda p: p.setitem(revisions.METHODS, "cutting-plane", 0),
            ["cutting-plane"],
            "algorithm",
        ),
        (lambda p: p.setattr(revisions, "SIMULATION", 0), ["cutting-plane", "posterior"], "simul"),
    ],
)
def test_outdated_blocks_are_named_in_every_run_and_report(
    ccm, monkeypatch, change, outdated, cause
):
    assert ccm(*RUN, "--trials", 2, "--out", "r")[2] == ""
    change(monkeypatch)
    longer = [*RUN, "--trials", 4, "--out", "r"]
    for command, total in [(["report", "r"], 2), (longer, 4), (longer, 4), (["report", "r"], 4)]:
        lines = ccm(*command)[2].splitlines()
        for line, label in zip(lines, outdated, strict=True):
            assert f"2 of the {total} trials of {label} are outdated" in line and cause in line
        assert json.loads(Path("r/run.json").read_text())["outdated"] == dict.fromkeys(outdated, 2)
    assert ccm(*longer, "--overwrite")[2] == ""


def test_only_current_blocks_are_borrowed(ccm, monkeypatch, computed):
    flags = {"channels": "rayleigh", "methods": "baseline,type1", "trials": 2, "rounds": 2}
    run_study(**flags, out="lender", workers=1)
    monkeypatch.setitem(revisions.METHODS, "type1", 0)
    computed.clear()
    run_in_terminal(*settings_from(None, flags | {"workers": 1}), lenders=[Path("lender")])
    assert computed == [range(2)] and ccm("report", "results/run")[2] == ""


def test_every_method_has_a_revision():
    assert revisions.METHODS.keys() == {*METHODS, *BENCHMARKS}


def test_a_shard_names_the_outdated_blocks_that_it_adds_to(ccm, monkeypatch):
    command = [
        "run",
        "--channels",
        "rayleigh",
        "--methods",
        "baseline",
        "--rounds",
        2,
        "--out",
        "r",
    ]
    ccm(*command, "--trials", 2, "--block-size", 2)
    monkeypatch.setitem(revisions.METHODS, "baseline", 0)
    for shard in ("0/4", "1/4"):
        assert "keeping outdated blocks" in "".join(
            ccm(*command, "--trials", 8, "--shard", shard)[1:]
        )
