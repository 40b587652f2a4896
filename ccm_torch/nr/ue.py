"""The UE: it measures a pilot and reports a PMI and a CQI."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.core.streams import Streams


def rounded(cqi: Tensor, step_db: float | None) -> Tensor:
    return 10 ** ((10 * cqi.log10() / step_db).round() * step_db / 10) if step_db else cqi


@dataclass(frozen=True)
class UserEquipment:
    """A batch of UEs with channels H, (trials, rows, antennas), so that C = HᴴH.

    `ceq_db` is ‖HQ‖² over the expected ‖E‖² of the error E on the UE's estimate of HQ. `snr_db` is
    a fixed noise floor: the same ratio for a pilot that spreads unit power per port evenly over
    all directions. `cqi_step_db` rounds the CQI in decibels.
    """

    channel: Tensor
    codebook: Tensor
    streams: Streams
    ceq_db: float | None = None
    snr_db: float | None = None
    cqi_step_db: float | None = None
    mean_trace: Tensor | None = None  # of a channel that fades, while the noise floor stays

    def report(self, pilot: Tensor) -> tuple[Tensor, Tensor]:
        """PMI m₀ = argmax_m ‖(HQ + E) v_m‖² and CQI η, that maximum; each (trials,)."""
        cqi, pmi = abs2(self.measure(pilot) @ self.codebook).sum(1).max(-1)
        return pmi, rounded(cqi, self.cqi_step_db)

    def measure(self, pilot: Tensor) -> Tensor:
        """HQ + E."""
        effective = self.channel @ pilot
        if self.ceq_db is None and self.snr_db is None:
            return effective
        rows, ports = effective.shape[1:]
        variance = torch.zeros_like(effective.real[:, 0, 0])
        if self.ceq_db is not None:
            variance += squared_norm(effective) / (rows * ports) * 10 ** (-self.ceq_db / 10)
        if self.snr_db is not None:
            trace = squared_norm(self.channel) if self.mean_trace is None else self.mean_trace
            variance += trace / (rows * self.channel.shape[2]) * 10 ** (-self.snr_db / 10)
        return effective + variance.sqrt()[:, None, None] * self.streams.normal(rows, ports)
