"""A log's ranks, which count from 1 or from 0."""

import numpy as np

from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.logs.columns import Columns
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.nr.panel import MAX_RANK

TELLING_REPORTS = 10  # so many of rank 1 hardly ever keep to two of the four co-phases


def ranks(
    reports: Columns, received: Array, ports: int, reading: LogSettings, warnings: list[str]
) -> tuple[Array, int]:
    """From 1, and where the log's count from."""
    given, base = reports.indices.get("ri"), reading.ri_base
    if base is None:
        base = int(given is None or bool(given[received].all()))
        if given is not None and not base and given[received].any():
            warnings.append("a rank is 0, so all are taken to count from 0; see --ri-base")
    ri = np.where(received, 1 if given is None else given + 1 - base, 1)
    reports.refuse(ri > MAX_RANK, f"ranks above {MAX_RANK} are not supported; restrict the UE")
    highest = min(reading.max_rank or MAX_RANK, ports)
    reports.refuse(
        ~np.isin(ri, range(1, highest + 1)),
        f"ri is the rank, and must be a whole number from {base} to {highest - 1 + base}; "
        "see --ri-base and --max-rank",
    )
    single = received & (ri == 1)
    i13, i2 = (reports.indices.get(name, ri * np.nan)[single] for name in ("i13", "i2"))
    advice = "if ranks count from 0, give --ri-base 0" if given is not None else "add a column 'ri'"
    unsure = given is None or (base and reading.ri_base is None)
    if len(np.unique(i13[~np.isnan(i13)])) > 1:
        warnings.append("i13 varies at rank 1, where it is ignored" + f"; {advice}" * unsure)
    elif unsure and len(i2) >= TELLING_REPORTS and np.ptp(i2) == 1 and i2.max() <= 2 < ports:
        warnings.append(f"i2 has only two values, as at rank 2; {advice}")
    return ri.astype(np.int64), base
