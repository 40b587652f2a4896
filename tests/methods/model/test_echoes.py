"""The rivals that predict a PMI from earlier pilots, behind UEs whose truth is known."""

import pytest
import torch

from ccm_torch.core.streams import Streams
from ccm_torch.methods.model.echoes import AVERAGING, NO_ECHO, Echoes
from ccm_torch.methods.protocols import Estimate, Report
from ccm_torch.nr.ue import TimeFilter
from tests.margins import assert_mean
from tests.methods.model.rig import FIXED, Rig
from tests.support import CPU, halved, two_delays

USERS, ROUNDS = 30, 60
KINDS = {
    "wideband": {},
    "rank 2": {"ranks": 2, "cqi_table": 2},
    "subbands": {"subbands": 5},
}


def heard(kind, delay=0, kept=0.0, told=0.0, pilot_of=int):
    """On random pilots that span the eight antennas, beside an estimate that is exact."""
    channel = halved(two_delays(USERS, subcarriers=5, rows=2))[..., ::2]
    rig = Rig(FIXED, channel, ue_averaging=told, **KINDS[kind])
    rig.filter, each = TimeFilter(kept), channel.mH @ channel
    echoes, streams, sent = Echoes(rig.loop.context), Streams(0, "test", range(USERS), CPU), []
    echoes.expect(Estimate(each.mean(1), subband_covariance=each if kind == "subbands" else None))
    pilots = streams.normal(ROUNDS, 8, 8)
    for done in range(ROUNDS):
        rig.loop.transmitter.designed = pilots[:, pilot_of(done)]
        sent.append(rig.report())
        late = sent[done - delay] if done >= delay else sent[0].lost()
        echoes.add(rig.loop.reader.read(late, rig.loop.transmitter.transmission).report)
    return echoes


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("flaw", "suspect"),
    [
        ({}, NO_ECHO),
        ({"kept": 0.7, "told": 0.7}, NO_ECHO),
        ({"kept": 0.7}, AVERAGING),
        ({"delay": 2}, 2),
        ({"delay": 3}, 3),
    ],
)
def test_the_suspect_is_the_flaw_that_was_not_told(kind, flaw, suspect):
    echoes = heard(kind, **flaw)
    assert_mean(echoes.suspect == suspect, typically=0.99, above=0.75)
    assert_mean(echoes.refuted == (suspect != NO_ECHO), typically=0.99, above=0.75)


@pytest.mark.parametrize("pilot_of", [lambda t: t // 3, lambda t: t % 4], ids=["held", "cycled"])
def test_pilots_that_repeat_are_no_echo(pilot_of):
    echoes = heard("wideband", pilot_of=pilot_of)
    assert_mean(echoes.credence, typically=0.99, above=0.8)


def test_a_lost_report_says_nothing_and_forgets_nothing():
    echoes = heard("wideband", delay=2)
    before, none = echoes.leads, torch.zeros(USERS, dtype=torch.int64)
    echoes.add(Report(echoes.pilots[:, 1, 0], none, none + 1.0, none > 0))
    torch.testing.assert_close(echoes.leads, before)
