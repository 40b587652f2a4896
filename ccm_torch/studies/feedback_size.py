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
    settings = scenario.settings
    if scenario.method in ("perfect", "uplink"):
        return 0
    if subbands := scenario.reported_subbands:
        return _subband_pmi_bits(scenario, subbands) + CQI_BITS + subbands * SUBBAND_CQI_BITS
    if scenario.method == "type2":
        return type2_bits(scenario.panel, settings.type2_beams) + CQI_BITS
    if scenario.method == "type1":
        return sum(map(_bits, index_ranges(scenario.panel))) + CQI_BITS
    ranks = range(1, (settings.max_rank or 1) + 1)
    pmi = max(sum(map(_bits, pmi_ranges(scenario.ports, r, settings.codebook_mode))) for r in ranks)
    return pmi + _bits(len(ranks)) + CQI_BITS


def _subband_pmi_bits(scenario: Scenario, subbands: int) -> int:
    if scenario.method == "etype2":
        combination = scenario.settings.etype2_combination
        return etype2_bits(scenario.panel, subbands, combination)
    own = pmi_ranges(scenario.ports, 1, scenario.settings.codebook_mode)
    *i1, i2 = map(_bits, index_ranges(scenario.panel) if scenario.method == "type1" else own)
    return sum(i1) + subbands * i2


def _bits(choices: int) -> int:
    return math.ceil(math.log2(choices))


def pilot_ports(scenario: Scenario) -> int:
    """Sent to a cell for each report. A benchmark's pilot is the antennas, for all users."""
    settings = scenario.settings
    if scenario.pairing is None:
        return scenario.panel.size if report_bits(scenario) else 0
    return settings.ports * (settings.cell_users or 1) // settings.users_per_pilot
