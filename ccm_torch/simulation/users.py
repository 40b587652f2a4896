"""The UEs of a block: the paper's, or handsets where the settings ask for their features."""

from torch import Tensor

from ccm_torch.core.streams import Streams
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.type1 import codewords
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
        self.handset = None
        if scenario.has_handsets:
            self.handset = Handset(
                scenario.ports,
                device,
                max_rank=settings.max_rank or 1,
                mode=settings.codebook_mode,
                snr=10 ** (settings.data_snr_db / 10),
                table=settings.cqi_table,
                offset_db=settings.cqi_offset_db,
            )

    def report(self, truth: Truth, pilot: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """PMI, CQI, and the rank where it may be over 1."""
        if self.handset is None:
            return (*self._equipment(truth.channel).report(pilot), None)
        bands = truth.responses.shape[1]
        rows = truth.responses.flatten(1, 2) * bands**-0.5
        measured = self._equipment(rows).measure(pilot).unflatten(1, (bands, -1)) * bands**0.5
        pmi, cqi, ri = self.handset.report(measured)
        return (
            pmi,
            rounded(cqi, self.settings.cqi_step_db),
            ri if len(self.handset.books) > 1 else None,
        )

    def _equipment(self, rows: Tensor) -> UserEquipment:
        noise = (self.settings.ceq_db, self.settings.snr_db, self.settings.cqi_step_db)
        return UserEquipment(rows * self.amplitude, self.codebook, self.streams, *noise, self.trace)
