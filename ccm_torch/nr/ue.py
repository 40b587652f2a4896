"""The UE: it measures a pilot and reports a PMI and a CQI."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.linalg import abs2, squared_norm
from ccm_torch.core.streams import Streams


def rounded(cqi: Tensor, step_db: float | None) -> Tensor:
    return 10 ** ((10 * cqi.log10() / step_db).round() * step_db / 10) if step_db else cqi


def strongest_codeword(measured: Tensor, codebook: Tensor) -> tuple[Tensor, Tensor]:
    """Its index and its gain."""
    gain, index = abs2(measured @ codebook).sum(1).max(-1)
    return index, gain


class TimeFilter:
    """A UE's running mean of (HQ)ᴴ HQ, and so of every codeword's gain."""

    def __init__(self, kept: float) -> None:
        self.kept = kept
        self.root: Tensor | None = None

    def __call__(self, measured: Tensor) -> Tensor:
        """Rows with that mean as their Gram matrix, for `measured` of (…, rows, ports)."""
        if self.kept and self.root is not None:
            both = torch.cat([self.kept**0.5 * self.root, (1 - self.kept) ** 0.5 * measured], -2)
            measured = torch.linalg.qr(both, mode="r").R
        self.root = measured
        return measured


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
        pmi, cqi = strongest_codeword(self.measure(pilot), self.codebook)
        return pmi, rounded(cqi, self.cqi_step_db)

    def measure(self, pilot: Tensor) -> Tensor:
        """HQ + E."""
        errors = (self.ceq_db, self.snr_db, self.mean_trace)
        return with_errors(self.channel, pilot, self.streams, *errors)


def with_errors(
    channel: Tensor,
    pilot: Tensor,
    streams: Streams,
    ceq_db: float | None,
    snr_db: float | None,
    mean_trace: Tensor | None,
) -> Tensor:
    """HQ + E, as `UserEquipment` defines it."""
    effective = channel @ pilot
    if ceq_db is None and snr_db is None:
        return effective
    rows, ports = effective.shape[1:]
    variance = torch.zeros_like(effective.real[:, 0, 0])
    if ceq_db is not None:
        variance += squared_norm(effective) / (rows * ports) * 10 ** (-ceq_db / 10)
    if snr_db is not None:
        trace = squared_norm(channel) if mean_trace is None else mean_trace
        variance += trace / (rows * channel.shape[2]) * 10 ** (-snr_db / 10)
    return effective + variance.sqrt()[:, None, None] * streams.normal(rows, ports)
