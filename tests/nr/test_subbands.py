"""Subband reports and enhanced Type II, against loops written from their definitions."""

import itertools

import numpy as np
import pytest
import torch

from ccm_torch import type1_codebook
from ccm_torch.core.linalg import abs2
from ccm_torch.nr import handset
from ccm_torch.nr.cqi import thresholds
from ccm_torch.nr.etype2 import EnhancedReport, Sizes, etype2_bits, etype2_report
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.subbands import SubbandHandset, subband_of
from ccm_torch.nr.type1 import precoders
from tests.support import CPU, rayleigh, two_delays

PANEL = Panel(8, 2)


@pytest.mark.parametrize(("subcarriers", "subbands"), [(48, 13), (26, 13), (19, 19), (48, 1)])
def test_subbands_are_consecutive_and_nearly_equal(subcarriers, subbands):
    own = subband_of(subcarriers, subbands, CPU)
    sizes = own.bincount()
    assert (own.diff() >= 0).all() and len(sizes) == subbands and sizes.max() - sizes.min() <= 1


@pytest.mark.parametrize(("mode", "i2_count"), [(1, 4), (2, 16)])
def test_the_ue_sends_the_best_i1_and_the_offsets_of_its_subbands(mode, i2_count):
    measured = rayleigh(42, 2, 8).view(6, 7, 2, 8) * torch.logspace(-0.6, 0, 7)[:, None, None]
    build = {"subbands": 3, "mode": mode, "snr": 300, "offset_db": 4}
    sent, exact = (
        SubbandHandset(Panel(2, 2), CPU, table=table, **build).report(measured)
        for table in (2, None)
    )
    gains = abs2(measured @ type1_codebook(2, 2, mode=mode)).sum(2).numpy()
    bands, edges = ([0, 1], [2, 3, 4], [5, 6]), thresholds(2, 4, CPU).numpy()
    for trial, gain in enumerate(gains):
        rates = np.log1p(300 * gain)
        choices = [
            [max(range(i1, i1 + i2_count), key=lambda m, b=b: rates[b, m].sum()) for b in bands]
            for i1 in range(0, 256, i2_count)
        ]
        best = max(choices, key=lambda c: sum(rates[p].sum() for p in zip(bands, c, strict=True)))
        chosen = list(zip(bands, best, strict=True))
        own = [rates[place] for place in chosen]
        wide, *each = ((np.expm1(x.mean()) >= edges).sum() for x in (np.concatenate(own), *own))
        assert sent.subband_pmi[trial].tolist() == best and sent.cqi[trial] == wide
        assert sent.subband_cqi[trial].tolist() == [
            3 if x < wide else min(x - wide, 2) for x in each
        ]
        np.testing.assert_allclose(exact.subband_cqi[trial], [gain[x].mean() for x in chosen])
    assert {2, 3} <= set(sent.subband_cqi.flatten().tolist())


def test_the_ue_picks_the_rank_with_the_highest_rate_and_rates_it_per_layer(monkeypatch):
    monkeypatch.setattr(handset, "ENTRIES_AT_ONCE", 1)
    measured = rayleigh(16, 3, 4).view(4, 4, 3, 4) * torch.logspace(-2, 1, 4)[:, None, None, None]
    build = {"subbands": 2, "max_rank": 3, "mode": 1, "snr": 100, "table": 2, "offset_db": 4}
    sent = SubbandHandset(Panel(2, 1), CPU, **build).report(measured)
    for trial, channel in enumerate(measured):
        offers = []
        for rank, i2_count in ((1, 4), (2, 2), (3, 2)):
            layers = channel[:, None] @ precoders(Panel(2, 1), rank)
            errors = torch.linalg.inv(torch.eye(rank) + 100 * layers.mH @ layers)
            rates = -errors.diagonal(dim1=2, dim2=3).real.log().sum(2)
            by_i1 = rates.view(2, 2, -1, i2_count).sum(1).amax(2).sum(0)
            offers.append(by_i1.max() / 4)
            if rank == sent.ri[trial]:
                own = rates.gather(1, sent.subband_pmi[trial].repeat_interleave(2)[:, None]).mean()
                assert (sent.subband_pmi[trial] // i2_count).unique().numel() == 1
        assert abs(own - max(offers)) < 1e-9
        assert sent.cqi[trial] == ((own / sent.ri[trial]).expm1() >= thresholds(2, 4, CPU)).sum()
    assert sent.ri[0] == 1 and sent.ri[-1] > 1


def test_enhanced_type_2_has_the_bits_of_its_fields():
    found = [etype2_bits(PANEL, 13, combination) for combination in range(1, 9)]
    counts = [2, 3, 3, 4, 5, 5, 5, 6]  # ⌈log2 K0⌉, which part 1 of the report carries
    assert np.subtract(found, counts).tolist() == [62, 91, 111, 168, 225, 279, 243, 328]


def test_its_decoder_sums_beams_and_taps():
    k2, c = (torch.arange(8).view(1, 4, 2) * step % top for step, top in ((3, 8), (5, 16)))
    beams, taps, k1 = [3, 10], [0, 5], [15, 9]
    given = (torch.tensor([x]) for x in (6, beams, taps, k1))
    found = EnhancedReport(*given, k2 != 1, k2, c).precoders(PANEL, 7)[0].numpy()
    expected = np.zeros((7, 2, 16), complex)
    for t, row, m in itertools.product(range(7), range(4), range(2)):
        n1, n2 = divmod(beams[row % 2], 2)
        turns = np.add.outer(np.arange(8) * (4 * n1 + 1) / 32, np.arange(2) * (4 * n2 + 2) / 8)
        turns += c[0, row, m].item() / 16 + t * taps[m] / 7
        size = 2 ** ((k1[row // 2] - 15) / 4 + (k2[0, row, m].item() - 7) / 2)
        expected[t, row // 2] += (
            (k2[0, row, m].item() != 1) * size * np.exp(2j * np.pi * turns.ravel())
        )
    expected = expected.reshape(7, 32)
    np.testing.assert_allclose(
        found, expected / np.linalg.norm(expected, axis=1)[:, None], atol=1e-6
    )


def test_its_reports_are_legal_whatever_the_phases_and_more_bits_give_more():
    targets = torch.nn.functional.normalize(two_delays(12, 13)[:, :, 0], dim=2)
    turned, likeness = targets * rayleigh(12, 13, 1).sgn(), []
    for combination in (1, 4, 8):
        report = etype2_report(turned, PANEL, combination)
        assert (report.bitmap.sum((1, 2)) <= Sizes.of(combination, 13).coefficients).all()
        strongest = (report.k2 == 7) & (report.c == 0) & report.bitmap
        assert strongest[..., 0].any(1).all() and not report.taps[:, 0].any()
        assert (report.k1.amax(1) == 15).all()
        likeness.append(abs2((report.precoders(PANEL, 13).conj() * targets).sum(2)).mean())
    assert likeness == sorted(likeness) and likeness[-1] > 0.9
