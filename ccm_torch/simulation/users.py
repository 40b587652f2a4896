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
from ccm_torch.nr.ue import UserEquipment, rounded
from ccm_torch.simulation.scenario import Scenario
from ccm_torch.simulation.truth import Truth


class Users:
    def __init__(self, scenario: Scenario, trials: range, trace: Tensor) -> None:
        """`trace` is the mean of tr C that the channels are scaled to."""
        settings, device = scenario.settings, trace.device
        self.settings, self.trace, self.amplitude = settings, trace, trace.sqrt()[:, None, None]
        self.streams = Streams(settings.seed, "ue", trials, device)
        self.codebook = codewords(scenario.ports).to(device)
        self.handset: Handset | SubbandHandset | None = None
        self.under_way: deque[Feedback] = deque()
        build: dict[str, Any] = {
            "max_rank": settings.max_rank or 1,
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
        everyone = self.trace > 0
        if self.handset is None:
            return Feedback(*self._equipment(truth.channel).report(pilot), everyone)
        bands = truth.responses.shape[1]
        rows = truth.responses.flatten(1, 2) * bands**-0.5
        measured = self._equipment(rows).measure(pilot).unflatten(1, (bands, -1)) * bands**0.5
        if isinstance(self.handset, SubbandHandset):
            sent, step = self.handset.report(measured), self.settings.cqi_step_db
            assert sent.subband_cqi is not None
            return replace(
                sent, cqi=rounded(sent.cqi, step), subband_cqi=rounded(sent.subband_cqi, step)
            )
        pmi, cqi, ri = self.handset.report(measured)
        cqi, max_rank = rounded(cqi, self.settings.cqi_step_db), len(self.handset.books)
        ranks = ri if max_rank > 1 else None
        return Feedback(pmi, cqi, everyone, ranks, min(max_rank, truth.ue_antennas))

    def _equipment(self, rows: Tensor) -> UserEquipment:
        noise = (self.settings.ceq_db, self.settings.snr_db, self.settings.cqi_step_db)
        return UserEquipment(rows * self.amplitude, self.codebook, self.streams, *noise, self.trace)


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
