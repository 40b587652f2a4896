"""From the parts of a logged PMI to its index in the codebook."""

import numpy as np

from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.logs.columns import PMI_PARTS, Columns
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import pmi_ranges


def single_index(reports: Columns, ri: Array, ports: Panel, base: int, mode: int) -> Array:
    """i2 runs fastest. A part with a single value may be left out."""
    by_rank = np.array([pmi_ranges(ports, rank, mode) for rank in range(1, ri.max() + 1)])
    if ports.size == 2 and not np.any(reports.indices.get("i2", base) > base):
        by_rank = (
            by_rank[:, ::-1] if "i11" in reports.indices else by_rank
        )  # the one index is first
    counts = dict(zip(PMI_PARTS, np.moveaxis(by_rank[ri - 1], -1, 0), strict=True))
    if "pmi" in reports.indices:
        counts = {"pmi": by_rank.prod(1)[ri - 1]}
    index = np.zeros_like(reports.cqi)
    for name, count in counts.items():
        values = reports.indices.get(name, np.full_like(index, np.nan)) - base
        if name == "i13":  # loggers leave anything there at rank 1
            values = np.where(ri == 1, 0, values)
        lacking = np.isnan(values) & (count > 1) & ~np.isnan(reports.cqi)
        reports.refuse(lacking, f"the PMI part '{name}' is missing")
        bad = (values < 0) | (values >= count) | (np.floor(values) < values)
        if bad.any():
            reports.refuse(
                bad,
                f"{name} is out of range: "
                f"at rank {ri[bad][0]} it must be a whole number from {base} "
                f"to {count[bad][0] - 1 + base}; see --pmi-base, --port-layout and --codebook-mode",
            )
        index = index * count + np.nan_to_num(values)
    return index.astype(np.int64)
