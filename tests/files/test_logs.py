from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from ccm_torch import InputError, run_study
from tests.support import few_paths, read_log, record

LOG = record("baseline", few_paths(2), 3)
HEADER = ["trial", "round", "pmi", "cqi"]
ROWS = [
    [k, t + 1, int(LOG["pmi"][k, t]), float(LOG["cqi"][k, t])] for k in (0, 1) for t in range(3)
]


def as_text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


CLEAN = as_text([HEADER, *ROWS])


def read(content, name="log.csv", **options):
    np.save("Q.npy", LOG["Q"])
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(Path(name), pilots=Path("Q.npy"), **options)


def assert_clean(log):
    np.testing.assert_array_equal(log.feedback.pmi, LOG["pmi"])
    np.testing.assert_allclose(log.feedback.cqi, LOG["cqi"], rtol=1e-12)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    case=st.sampled_from([str.upper, str.lower, str.title]),
    title=st.sampled_from(["", "Messung für Zelle 7\n", "\n\n"]),
    rows=st.permutations(ROWS),
)
def test_tables_as_people_save_them(encoding, marks, newline, case, title, rows):
    text = case(as_text([HEADER, *rows])).translate(str.maketrans(",.", marks))
    assert_clean(read((title + text).replace("\n", newline).encode(encoding)))


def test_a_spreadsheet_with_pmi_parts_from_one_and_cqi_in_db():
    book = openpyxl.Workbook()
    book.active.append(["Drive test"])
    book.active.append(["User", "i11", "i12", "i2", "CQI (dB)"])
    for trial, _, pmi, cqi in ROWS:
        parts = [pmi // 32 + 1, pmi // 4 % 8 + 1, pmi % 4 + 1]
        book.active.append([f"ue{trial}", *parts, 10 * np.log10(cqi)])
    book.save("log.xlsx")
    assert_clean(read(None, "log.xlsx", pmi_base=1))


def test_a_matlab_log_of_one_trial_with_column_vectors():
    columns = {name: LOG[name][0, :, None].astype(float) for name in ("pmi", "cqi")}
    scipy.io.savemat("log.mat", columns | {"Q": LOG["Q"][0]})
    log = read_log(Path("log.mat"))
    assert not log.batched and log.feedback.pmi.tolist() == LOG["pmi"][:1].tolist()


def test_a_row_left_out_is_a_missing_report():
    assert read(as_text([HEADER, ROWS[0], *ROWS[2:]])).feedback.received.tolist() == [
        [1, 0, 1],
        [1, 1, 1],
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ([0, 2, 256, 0.5], "out of range"),
        ([0, 2, 1.5, 0.5], "whole number"),
        ([0, 2, 7, 0], "not above 0"),
        ([0, 2, 7, "inf"], "finite number"),
        ([0, 2, 7, ""], "missing"),
        ([0, 2, 7, '"1,234"'], "decimals or thousands"),
        ([0, 2, 7, "0,5"], "more cells"),
        ([0, 1, 7, 0.5], "repeats"),
    ],
)
def test_a_bad_row_is_named(row, cause):
    with pytest.raises(InputError, match=f"row 3.*{cause}"):
        read(as_text([HEADER, ROWS[0], row, *ROWS[2:]]))


fragments = st.binary(max_size=4) | st.sampled_from(
    [b",", b";", b'"', b"\n", b"-", b"e999", b"9" * 30, b"\0", b"pmi", b"i11", b"_db", b"\xff\xfe"]
)


@settings(max_examples=700)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 20), fragments), max_size=4))
def test_fuzzed_tables_end_in_a_result_or_a_clear_refusal(edits):
    content = CLEAN.encode()
    for place, length, fragment in edits:
        content = content[:place] + fragment + content[place + length :]
    try:
        log = read(content)
    except InputError as error:
        assert "log.csv" in str(error)
    else:
        assert log.feedback.cqi.isfinite().all() and (log.feedback.cqi > 0).all()
        assert ((log.feedback.pmi >= 0) & (log.feedback.pmi < 256)).all()


@pytest.mark.parametrize(
    "cells",
    [
        ["1,234.5", "2,000", "987"],
        ["1.234,5", "2.000", "987"],
        ["1\xa0234,5", "2\u202f000", "987"],
        ["1'234.5", "“2000”", "'987'"],
    ],
)
def test_thousands_are_read_where_the_column_shows_them(cells):
    log = read("trial;pmi;cqi\n" + "".join(f"{k};0;{cell}\n" for k in (0, 1) for cell in cells))
    assert log.feedback.cqi[0].tolist() == [1234.5, 2000, 987]


def test_a_mark_that_may_group_thousands_is_named_with_its_cell():
    assert "row 2: the point in '1.234'" in read("trial;pmi;cqi\n0;0;1.234\n1;0;987").warnings[0]
    book = openpyxl.Workbook()
    for row in (["trial", "pmi", "cqi"], [0, 0, "1,234"], [1, 0, 0.5]):
        book.active.append(row)
    book.save("log.xlsx")
    assert "the comma in '1,234'" in read(None, "log.xlsx").warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trials = 1,000", "'trials = 1,000'.*thousands"),
        ('trials = "1 000"', "'1 000'.*thousands"),
        ("trials = 1.000", "never thousands"),
        ("trials\xa0= 10", "trials.xa0= 10.*no-break"),
        ("trials = “10”", "straight quotes"),
        ("site = 'site.toml'", "'0.5'; write it without quotes"),
    ],
)
def test_a_study_or_site_file_names_the_text_and_the_cause(text, cause):
    Path("site.toml").write_text('[tracker]\nbound_factor = "0.5"')
    Path("study.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        run_study("study.toml")
