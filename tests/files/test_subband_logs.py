"""Subband logs that could be misread."""

from pathlib import Path

import numpy as np
import pytest

from ccm_torch import InputError
from ccm_torch.nr.feedback import UNREAD
from tests.support import rayleigh, read_log

PILOTS = rayleigh(3, 32, 8).numpy()


def arrays(**fields):
    np.savez("log.npz", Q=PILOTS, cqi=[9, 9, 9], **fields)
    return read_log(Path("log.npz"), cqi_table=2)


def table(*rows, **settings):
    np.save("q.npy", PILOTS[:1])
    Path("log.csv").write_text("\n".join(["round,subband,pmi,cqi,subband_cqi", *rows]))
    return read_log(Path("log.csv"), pilots="q.npy", cqi_table=2, **settings)


def test_the_subbands_may_come_first_and_a_doubt_is_named():
    log = arrays(i11=[1] * 3, i12=[0] * 3, i2=np.arange(12).reshape(4, 3) % 4)
    assert log.feedback.subband_pmi[0, 1].tolist() == [33, 32, 35, 34] and not log.warnings
    assert "several axes" in arrays(pmi=np.ones((3, 3))).warnings[0]
    assert "sb_cqi" in arrays(pmi=np.ones((3, 4)), sb_cqi=np.ones((3, 4))).warnings[0]
    assert arrays(pmi=np.ones((3, 1)), subband_cqi=np.ones((3, 1))).feedback.subband_pmi.ndim == 3


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["1,0,4,9,", "1,1,4,9,0", "1,2,5,9,1"], "call it 'wb'"),
        (["1,0,4,9,0", "1,1,4,9,0", "2,0,5,9,1"], "row 4: .* no row for subband 1"),
        (["1,0,4,9,0", "1,1,4,8,0"], "several values of cqi"),
        (["1,0,4,9,0", "1,1,8,9,0"], "differ in i1"),
        (["1,wb,4,9,", "1,0,,9,0", "1,1,,9,0"], "a wideband pmi, but none per subband"),
    ],
)
def test_a_table_that_is_no_subband_report_is_refused(rows, cause):
    with pytest.raises(InputError, match=cause):
        table(*rows)


def test_a_cqi_per_subband_is_not_taken_for_several_users(refused):
    np.savez("log.npz", Q=PILOTS, pmi=np.ones((3, 5)), cqi=np.ones((3, 5)))
    assert "subband_cqi" in refused("estimate", "log.npz", "--subbands", 5, "--out", "c.npz")


def test_a_table_may_have_one_subband_and_a_repeated_wideband_pmi_is_named():
    assert table("1,0,4,9,1", subbands=1).feedback.subband_cqi.tolist() == [[[1]]]
    assert table("1,0,4,9,1").feedback.subband_pmi is None
    assert "repeated" in arrays(pmi=np.ones((3, 19))).warnings[0]


def test_a_refusal_names_the_doubt_that_may_have_caused_it():
    with pytest.raises(InputError, match=r"differ in i1.*several axes"):
        arrays(pmi=4 * np.arange(9).reshape(3, 3))
    with pytest.raises(InputError, match="every row is for the whole band"):
        table("1,wb,4,9,", subbands=1)


def test_a_higher_rank_is_read_at_its_own_ranges_or_else_skipped_with_a_warning():
    pmi = np.array([[4, 5, 6, 7], [2, 3, 3, 2], [6, 7, 6, 6]])
    log = arrays(pmi=pmi, ri=[1, 2, 2], subband_cqi=pmi % 3)
    assert (log.feedback.subband_pmi[0].numpy() == pmi).all() and not log.warnings
    assert (log.feedback.subband_cqi[0].numpy() == pmi % 3).all()
    pmi[2, 0] = 4  # of the same i1 at rank 1, but not at rank 2
    log = arrays(pmi=pmi, ri=[1, 2, 2])
    assert log.feedback.subband_pmi[0, :, 0].tolist() == [4, UNREAD, UNREAD]
    assert "rank 2 and up are skipped" in log.warnings[0]
