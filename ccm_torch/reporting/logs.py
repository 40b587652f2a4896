"""A study's pilots and reports, as the logs that `ccm estimate` reads."""

from collections.abc import Iterator

import numpy as np

from ccm_torch.execution.manifest import CurveRecord
from ccm_torch.files.containers.arrays import Array
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import pmi_ranges
from ccm_torch.reporting.statistics import Row

LOGGED = "log_"  # starts the names of a curve's arrays that belong to its log


def log_arrays(curve: CurveRecord, trials: dict[str, Array]) -> dict[str, Array]:
    """Empty for a curve without a log."""
    log = {name.removeprefix(LOGGED): x for name, x in trials.items() if name.startswith(LOGGED)}
    if log and curve.settings.get("cqi_table"):
        log["cqi_index"] = log.pop("cqi").astype(int)
    return log


def log_rows(curve: CurveRecord, log: dict[str, Array], users: Array) -> Iterator[Row]:
    """A row per report, or per subband, with the PMI in the standard's parts. No digit is lost."""
    ports, mode = Panel.parse(curve.settings["port_layout"]), curve.settings.get("codebook_mode", 1)
    ranges = {rank: pmi_ranges(ports, rank, mode) for rank in np.unique(log["ri"]).tolist()}
    cqi = "cqi" if "cqi" in log else "cqi_index"
    for place in np.ndindex(log["pmi"].shape):
        report, rank = place[:2], int(log["ri"][place[:2]])
        parts = np.unravel_index(log["pmi"][place], ranges[rank])
        row: Row = {"user": users[place[0]], "round": place[1] + 1, "ri": rank}
        row |= zip(("i11", "i12", "i13", "i2"), parts, strict=True)
        row[cqi] = f"{log[cqi][report]:.17g}"
        if len(place) > 2:
            row |= {"subband": place[2], "subband_cqi": f"{log['subband_cqi'][place]:.17g}"}
        yield row
