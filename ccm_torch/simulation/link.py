"""Sionna's link adaptation and link abstraction, slot by slot, on the CPU."""

from functools import cache
from importlib.resources import files
from typing import Any

import torch
from torch import Tensor

from ccm_torch.core.devices import CPU
from ccm_torch.core.sionna_fence import fenced
from ccm_torch.core.streams import Streams
from ccm_torch.nr.resources import ELEMENTS_PER_BLOCK

ELEMENTS = 52 * ELEMENTS_PER_BLOCK  # of a layer in a slot: a transport block fills 10 MHz
TABLE, DOWNLINK = 2, 1  # the MCS table with 256QAM, and Sionna's category for the PDSCH
BLOCK_ERRORS = 0.1
PRECISION = "double"  # single rounds by the size of the block, which can flip an MCS


@cache
def _abstraction() -> tuple[Any, ...]:
    """The error curves, the effective SINR, and what an MCS means."""
    from sionna.phy.nr.utils import MCSDecoderNR, TransportBlockNR
    from sionna.sys import EESM, PHYAbstraction

    curves = files("sionna.sys") / "bler_tables" / f"PDSCH_table{TABLE}.json"
    return (
        PHYAbstraction(load_bler_tables_from=[str(curves)]),
        EESM(),
        MCSDecoderNR(),
        TransportBlockNR(),
    )


class Link:
    """An outer loop per user corrects the believed SINR by the HARQ reports."""

    def __init__(self, seed: int, trials: range) -> None:
        with fenced(0, PRECISION):
            from sionna.sys import OuterLoopLinkAdaptation

            self.outer_loop = OuterLoopLinkAdaptation(_abstraction()[0], len(trials), BLOCK_ERRORS)
        self.streams = Streams(seed, "harq", trials, CPU)
        self.acknowledged = torch.full((len(trials),), -1)

    def send(
        self, believed: Tensor, sinr: Tensor, layers: Tensor, slots: int
    ) -> tuple[Tensor, Tensor]:
        """The bits decoded per resource element, and the share of blocks lost, as expected values.

        `sinr` is the true one, (trials, subcarriers, layers). No layers mean that nothing is sent.
        """
        device, (believed, sinr, layers) = sinr.device, (x.cpu() for x in (believed, sinr, layers))
        used = torch.arange(sinr.shape[2]) < layers[:, None, None]
        sinr = (sinr.clamp_min(1e-9) * used).transpose(0, 1)[None]  # Sionna skips zeros
        with fenced(0, PRECISION):
            sent = [self._slot(believed, sinr, layers * ELEMENTS) for _ in range(slots)]
        bits, errors = torch.stack(sent).mean(0).to(device)
        return bits / ELEMENTS, errors

    def _slot(self, believed: Tensor, sinr: Tensor, elements: Tensor) -> Tensor:
        curves, effective, meaning, blocks = _abstraction()
        mcs = self.outer_loop(elements, self.acknowledged, believed, TABLE, DOWNLINK)
        reached = effective(sinr, mcs_index=mcs, mcs_table_index=TABLE)
        errors = curves(mcs, None, reached, elements, TABLE, DOWNLINK)[3].clamp_min(0)
        order, rate = meaning(mcs, TABLE, DOWNLINK)
        size = blocks.transport_block_size(order, rate, order * elements)[0] * (elements > 0)
        # Sionna's own draws would depend on the block of trials.
        self.acknowledged = (self.streams.uniform(1)[:, 0] > errors).long().where(elements > 0, -1)
        return torch.stack([size * (1 - errors), errors])
