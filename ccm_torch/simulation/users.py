"""The UEs of a block: the paper's, or handsets where the settings ask for their features."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from torch import Tensor

from ccm_torch.core.batch import choose
from ccm_torch.core.streams import Streams
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.subbands import SubbandHandset
from ccm_torch.nr.type1 import codewords, pmi_ranges
from ccm_torch.nr.ue import TimeFilter, rounded, strongest_codeword, with_errors
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.settings import TrialSettings
from ccm_torch.simulation.truth import Truth


class Receiver:
    """What a UE makes of a pilot, before it picks a codeword."""

    def __init__(self, settings: TrialSettings, trials: range, trace: Tensor) -> None:
        """`trace` is the mean of tr C that the channels are scaled to."""
        self.settings, self.trace, self.filter = settings, trace, TimeFilter(settings.ue_averaging)
        self.noise, self.interference = (
            Streams(settings.seed, name, trials, trace.device) for name in ("ue", "interference")
        )

    def measure(self, responses: Tensor, pilot: Tensor) -> Tensor:
        """HQ with its errors, filtered over time: (trials, subcarriers, rows, ports)."""
        bands, errors = responses.shape[1], (self.settings.ceq_db, self.settings.snr_db)
        rows = responses.flatten(1, 2) * bands**-0.5 * self.trace.sqrt()[:, None, None]
        measured = with_errors(rows, pilot, self.noise, *errors, self.trace)
        return self.filter(measured.unflatten(1, (bands, -1)) * bands**0.5)

    def jitter(self) -> Tensor | float:
        """The factor on this round's CQIs."""
        if not (spread := self.settings.cqi_jitter_db):
            return 1.0
        return 10 ** (spread / 10 * 2**0.5 * self.interference.normal(1).real[:, 0])


class Users:
    def __init__(self, scenario: Scenario, trials: range, trace: Tensor) -> None:
        settings, device = scenario.settings, trace.device
        self.settings, self.trace = settings, trace
        self.receiver = Receiver(settings, trials, trace)
        self.codebook = codewords(scenario.ports).to(device)
        self.handset: Handset | SubbandHandset | None = None
        self.under_way: deque[Feedback] = deque()
        build: dict[str, Any] = {
            "max_rank": min(settings.max_rank or 1, settings.ue_antennas or 1),
            "mode": settings.codebook_mode,
            "snr": 10 ** (settings.data_snr_db / 10),
            "table": settings.cqi_table,
            "offset_db": settings.cqi_offset_db,
        }
        if subbands := scenario.reported_subbands:
            self.handset = SubbandHandset(scenario.ports, device, subbands=subbands, **build)
        elif settings.cqi_table or (settings.max_rank or 1) > 1 or settings.codebook_mode == 2:
            self.handset = Handset(scenario.ports, device, **build)

    def report(self, truth: Truth, pilot: Tensor) -> Feedback:
        """The one that arrives in the round of that pilot."""
        self.under_way.append(newest := self._answer(truth, pilot))
        on_time = len(self.under_way) > self.settings.delay
        return self.under_way.popleft() if on_time else newest.lost()

    def _answer(self, truth: Truth, pilot: Tensor) -> Feedback:
        everyone, step, jitter = self.trace > 0, self.settings.cqi_step_db, self.receiver.jitter()
        if self.handset is None:
            measured = self.receiver.measure(truth.channel[:, None], pilot)[:, 0]
            pmi, cqi = strongest_codeword(measured, self.codebook)
            return Feedback(pmi, rounded(cqi * jitter, step), everyone)
        measured = self.receiver.measure(truth.responses, pilot)
        if isinstance(self.handset, SubbandHandset):
            sent = self.handset.report(measured, jitter)
            assert sent.subband_cqi is not None
            return replace(
                sent, cqi=rounded(sent.cqi, step), subband_cqi=rounded(sent.subband_cqi, step)
            )
        (pmi, cqi, ri), max_rank = self.handset.report(measured, jitter), len(self.handset.books)
        return Feedback(pmi, rounded(cqi, step), everyone, ri if max_rank > 1 else None, max_rank)


def logged(scenario: Scenario, pilot: Tensor, sent: Feedback) -> dict[str, Tensor]:
    """A round of --save-log, with the PMI both as one index and in the standard's parts."""
    settings, pmi = scenario.settings, sent.pmi if sent.subband_pmi is None else sent.subband_pmi
    log = {"Q": pilot, "ri": sent.ranks, "pmi": pmi}
    ranks = range(1, (settings.max_rank or 1) + 1)
    ranges = pmi.new_tensor([pmi_ranges(scenario.ports, r, settings.codebook_mode) for r in ranks])
    counts = ranges[sent.ranks - 1].T.reshape(4, -1, *[1] * (pmi.ndim - 1))
    for place, name in enumerate(("i11", "i12", "i13", "i2")):
        log[name] = pmi // counts[place + 1 :].prod(0) % counts[place]
    log |= {"cqi_index": sent.cqi.long()} if settings.cqi_table else {"cqi": sent.cqi}
    log |= {} if sent.subband_cqi is None else {"subband_cqi": sent.subband_cqi}
    if settings.delay:
        reports = log.keys() - {"Q"}
        log |= {name: choose(sent.received, log[name].double(), math.nan) for name in reports}
    return {f"log_{name}": values for name, values in log.items()}
