"""What a round costs on the air: the bits of a report, and the ports of its pilot."""

import math

from ccm_torch.nr.etype2 import etype2_bits
from ccm_torch.nr.type1 import index_ranges, pmi_ranges
from ccm_torch.nr.type2 import type2_bits
from ccm_torch.simulation.scenario import Scenario

CQI_BITS = 4  # what NR spends on a wideband CQI
SUBBAND_CQI_BITS = 2


def report_bits(scenario: Scenario) -> int:
    """At the rank whose report is longest."""
    if scenario.method in ("perfect", "uplink"):
        return 0
    subbands = scenario.reported_subbands or 0
    return _ri_and_pmi_bits(scenario, subbands or 1) + CQI_BITS + subbands * SUBBAND_CQI_BITS


def _ri_and_pmi_bits(scenario: Scenario, subbands: int) -> int:
    settings = scenario.settings
    if scenario.method == "etype2":
        return etype2_bits(scenario.panel, subbands, settings.etype2_combination)
    if scenario.method == "type2":
        return type2_bits(scenario.panel, settings.type2_beams)
    ranks = range(1, (settings.max_rank or 1) + 1)
    books: list[tuple[int, ...]] = (
        [index_ranges(scenario.panel)]
        if scenario.method == "type1"
        else [pmi_ranges(scenario.ports, rank, settings.codebook_mode) for rank in ranks]
    )
    return _bits(len(books)) + max(sum(map(_bits, i1)) + subbands * _bits(i2) for *i1, i2 in books)


def _bits(choices: int) -> int:
    return math.ceil(math.log2(choices))


def pilot_ports(scenario: Scenario) -> int:
    """Sent to a cell for each report. A benchmark's pilot is the antennas, for all users."""
    settings = scenario.settings
    if scenario.pairing is None:
        return scenario.panel.size if report_bits(scenario) else 0
    return settings.ports * (settings.cell_users or 1) // settings.users_per_pilot
