"""Logs as base stations, spreadsheets and MATLAB write them."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ccm_torch import InputError
from tests.support import few_paths, read_log, record

LOG = {name: array[0] for name, array in record("baseline", few_paths(1), 4).items()}
PAIRS = [f"{pmi},{float(cqi)!r}" for pmi, cqi in zip(LOG["pmi"], LOG["cqi"], strict=True)]


def read(header, *rows, pilots=LOG["Q"], **options):
    np.save("Q.npy", pilots)
    Path("log.csv").write_text("\n".join([header, *rows]))
    return read_log(Path("log.csv"), pilots=Path("Q.npy"), **options)


def numbered(template, numbers, pairs=PAIRS):
    return [f"{template.format(n)},{pair}" for n, pair in zip(numbers, pairs, strict=True)]


def assert_read(log, received, warning=None):
    assert log.feedback.received.tolist() == [received]
    np.testing.assert_array_equal(
        log.feedback.pmi[log.feedback.received],
        LOG["pmi"][: len(received)][log.feedback.received[0]],
    )
    np.testing.assert_allclose(
        log.feedback.cqi[log.feedback.received],
        LOG["cqi"][: len(received)][log.feedback.received[0]],
    )
    assert [warning in one for one in log.warnings] == [True] * bool(warning)


def test_nan_is_a_lost_report_in_tables_and_arrays():
    assert_read(read("pmi,cqi", PAIRS[0], "NaN,NaN", *PAIRS[2:]), [1, 0, 1, 1])
    lost = np.array([1, np.nan, 1, 1])
    scipy.io.savemat("log.mat", {"Q": LOG["Q"], "pmi": LOG["pmi"] * lost, "cqi": LOG["cqi"] * lost})
    assert_read(read_log(Path("log.mat")), [1, 0, 1, 1])


def test_matlabs_pmiset_with_its_pilots_last():
    i11, i12, i2 = np.array(np.unravel_index(LOG["pmi"], (8, 8, 4))) + 1
    pmi_set = np.array(
        [([a, b, 1], c) for a, b, c in zip(i11, i12, i2, strict=True)], [("i1", "O"), ("i2", "O")]
    )
    scipy.io.savemat(
        "log.mat", {"Q": np.moveaxis(LOG["Q"], 0, -1), "PMISet": pmi_set, "cqi": LOG["cqi"]}
    )
    assert_read(read_log(Path("log.mat")), [1] * 4)


def test_numpys_text_header():
    np.save("Q.npy", LOG["Q"])
    np.savetxt("log.txt", np.c_[range(4), LOG["pmi"], LOG["cqi"]], header="round pmi cqi")
    assert_read(read_log(Path("log.txt"), pilots=Path("Q.npy")), [1] * 4)


def test_slots_are_periodic_rounds_and_other_columns_are_named():
    rows = numbered("0x4601,{},-80", [100, 110, 115], [PAIRS[0], *PAIRS[2:]])
    assert_read(read("rnti,slot,RSRP,pmi,cqi", *rows), [1, 0, 1, 1], "ignored: RSRP")


def test_a_lost_first_round_is_warned_of_and_a_flag_places_it():
    rows = numbered("{}", [1, 2, 3], PAIRS[1:])
    assert "--first-round 0" in read("round,pmi,cqi", *rows).warnings[0]
    assert_read(read("round,pmi,cqi", *rows, first_round=0), [0, 1, 1, 1])
    assert "add a column 'round'" in read("pmi,cqi", *PAIRS[1:]).warnings[0]


def test_two_spellings_of_a_name_are_one_user_unless_both_have_a_round():
    rows = numbered("{}", ["Zoë 1,1", "Zoë 1,2", "ZOE_1,3", "Zoë 1,4"])
    assert_read(read("user,round,pmi,cqi", *rows), [1] * 4, "row 4: 'ZOE_1' is taken for the same")
    twice = read("user,round,pmi,cqi", *rows, f"zoe1,1,{PAIRS[0]}")
    assert len(twice.feedback.pmi) == 2 and "row 6" in twice.warnings[1]


def test_rows_of_units_and_totals_are_understood():
    rows = [f"a,{t + 1},{LOG['pmi'][t]},{10 * np.log10(LOG['cqi'][t])}" for t in range(4)]
    assert_read(
        read("user,round,pmi,cqi", "-,-,-,[dB]", *rows), [1] * 4, "row 2 is taken for units"
    )
    rows = numbered("a,{}", [1, 2, 3, 4])
    assert_read(
        read("user,round,pmi,cqi", *rows, "Total,10,200,1.5"), [1] * 4, "row 6 is taken for totals"
    )


def test_doubtful_pilots_and_cqis_are_warned_of():
    assert_read(read("pmi,cqi", *PAIRS, pilots=LOG["Q"].real), [1] * 4, "imaginary")
    assert "--cqi-table" in read("pmi,cqi", "1,7", "2,15", "3,4", "4,4").warnings[0]
    both_ways = read("pmi,cqi", *PAIRS * 2, pilots=np.tile(LOG["Q"], (8, 1, 1))[:, :8])
    assert "--pilot-axes antenna,port,round" in both_ways.warnings[0]


def test_a_row_of_rank_2_is_read_with_its_own_codebook():
    log = read("ri,i11,i12,i13,i2,cqi_index", "1,2,3,,3,0", "2,2,3,3,1,15", cqi_table=2)
    assert log.feedback.pmi.tolist() == [[(2 * 8 + 3) * 4 + 3, ((2 * 8 + 3) * 4 + 3) * 2 + 1]]
    assert log.feedback.ri.tolist() == [[1, 2]] and log.feedback.cqi.tolist() == [[0, 15]]


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("ri,i11,i12,i13,i2,cqi", "2,0,0,0,2,5", "row 3: i2 .* at rank 2 .* 0 to 1"),
        ("ri,i11,i12,i13,i2,cqi", "2,0,0,,0,5", "row 3: .*'i13' is missing"),
        ("ri,i11,i12,i13,i2,cqi", "5,0,0,0,0,5", "row 3: ranks above 4"),
        ("ri,i11,i12,i13,i2,cqi", "1,0,0,0,0,16", "row 3: a CQI index"),
        ("subband,i11,i12,i13,i2,cqi", "2,0,0,0,0,5", "subband reports need a column"),
    ],
)
def test_an_index_outside_its_codebook_is_refused_with_its_row(header, row, cause):
    with pytest.raises(InputError, match=cause):
        read(header, "1,0,0,0,0,5", row, cqi_table=2)


def test_a_garbled_name_is_named_with_its_row():
    rows = numbered("{}", ["<b>ann</b>,1", "ann,2", "ann,3", "ann,4"])
    assert "row 2" in read("user,round,pmi,cqi", *rows).warnings[0]
    with pytest.raises(InputError, match="row 2 names no trial"):
        read("user,round,pmi,cqi", *numbered("{}", ["#REF!,1", "7,2", "7,3", "7,4"]))
