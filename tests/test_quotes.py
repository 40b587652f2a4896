"""Each figure of the README and the manual, against the shipped table that it is from."""

import csv
import json
import re
from functools import cache

import pytest

from ccm_torch.core.version import VERSION
from tests.support import ROOT

FIGURES = ROOT / "experiments/figures"
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
NAMING = ("figure", "study", "method", "reports", "round", "against", "speed_kmh", "cell_users")
BENCH_NAMING = ("method", "flags", "trials", "solver", "channels", "subbands", "round")
BENCH_NAMING += ("antennas", "rounds")
MEASURED = re.compile(r"\d+\.\d+|\d+%|±|\d{3} bits|\b\d+ of (?:the )?\d+\b")
# Standards, settings, and the methods' own constants.
CONSTANTS = {"38.901", "38.214", "1.275", "2.14", "9.36", "2.13", "3.11", "15.05", "0.05"}
CONSTANTS |= {
    "2%",
    "85%",
    "90%",
    "95%",
    "200 bits",
    "0.1",
    "1.5",
    "1.6",
    "2.5",
    "7.3",
    "2.8",
    "2.9",
}


@cache
def table(name):
    if name.startswith("bench."):
        rows = json.loads((ROOT / "experiments/bench.json").read_text())[name.partition(".")[2]]
        return [
            (
                {
                    str(row.get(key) or "")
                    for key in BENCH_NAMING
                    if key in row or (key == "subbands" and "channels" in row)
                },
                row,
            )
            for row in rows
        ]
    with (FIGURES / f"{name}.csv").open(encoding="utf-8") as stream:
        return [(names_of(row), row) for row in csv.DictReader(stream)]


def names_of(row):
    if "active_users" in row:  # bare numbers could be either
        return {
            row["study"],
            row["method"],
            f"speed {row['speed_kmh']}",
            f"users {row['active_users']}",
        }
    return {row[key] for key in NAMING if key in row}


def filled(template):
    """{table/names of a row…/column:format} becomes that cell."""

    def cell(match):
        name, *names, column = match[1].split("/")
        (row,) = (row for own, row in table(name) if own >= set(names))
        value = json.loads(str(row[column]))
        return format(value, match[2] or "").replace("-", "−")

    return re.sub(r"\{([^:}]+)(?::([^}]*))?\}", cell, template)


@cache
def quotes():
    _, *parts = re.split(
        r"^\[(\S+)\]$", (ROOT / "tests/quotes.txt").read_text(encoding="utf-8"), flags=re.M
    )
    return {
        page: text.strip().splitlines() for page, text in zip(parts[::2], parts[1::2], strict=True)
    }


@pytest.mark.parametrize("page", PAGES)
def test_a_page_quotes_the_shipped_tables_and_no_other_measurement(page):
    text, differing = (ROOT / page).read_text(encoding="utf-8"), []
    for quote in map(filled, quotes().get(page, ())):
        differing += [quote] * (quote not in text)
        text = text.replace(quote, " ", 1)
    assert differing == []
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    assert set(MEASURED.findall(prose)) <= CONSTANTS


def test_every_plot_has_a_table_and_every_table_its_command_and_version():
    tables = {path.stem for path in FIGURES.glob("*.csv")}
    assert {path.stem for path in FIGURES.glob("*.png")} <= tables and quotes().keys() <= {*PAGES}
    for name in tables:
        for _, row in table(name):
            assert row["command"].startswith(("python -m ccm_torch.experiments.", "ccm run "))
            assert row["version"] == VERSION
            assert name in ("tables", "outside") or "--" not in row["command"]


def test_the_readmes_studies_are_those_of_the_table():
    shipped = {row["command"] for _, row in table("tables")}
    commands = re.findall(r"^ccm run .*", (ROOT / "README.md").read_text(encoding="utf-8"), re.M)
    assert commands and {re.sub(r" --save-log| --out \S+", "", one) for one in commands} <= shipped
