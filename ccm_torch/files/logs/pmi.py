"""From the parts of a logged PMI to its index in the codebook."""

import numpy as np

from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.fields import PMI_PARTS
from ccm_torch.nr.panel import Panel
from ccm_torch.nr.type1 import pmi_ranges, unpacked_x1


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
    indices = dict(reports.indices)
    if "x1" in indices:
        parts = unpacked_x1(indices["x1"] - base, counts["i12"], counts["i13"])
        indices |= {name: part + base for name, part in zip(PMI_PARTS, parts, strict=False)}
    index = np.zeros_like(reports.cqi)
    for name, count in counts.items():
        values = indices.get(name, np.full_like(index, np.nan)) - base
        if name == "i13" and "x1" not in indices:  # loggers leave anything there at rank 1
            values = np.where(ri == 1, 0, values)
        lacking = np.isnan(values) & (count > 1) & ~np.isnan(reports.cqi)
        reports.refuse(lacking, f"the PMI part '{name}' is missing")
        bad = (values < 0) | (values >= count) | (np.floor(values) < values)
        if bad.any():
            reports.refuse(
                bad,
                f"{name}{' in pmi_x1' * (name not in reports.indices)} is out of range: "
                f"at rank {ri[bad][0]} it must be a whole number from {base} "
                f"to {count[bad][0] - 1 + base}, not {values[bad][0] + base:g}; "
                + ("see --ri-base, " if "ri" in indices else "give a column 'ri', or see ")
                + "--pmi-base, --port-layout and --codebook-mode",
            )
        index = index * count + np.nan_to_num(values)
    return index.astype(np.int64)
