"""A study's pilots and reports, as the logs that `ccm estimate` reads."""

from collections.abc import Iterator

import numpy as np

from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.statistics import Row

LOGGED = "log_"  # starts the names of a curve's arrays that belong to its log
_IN_ARRAYS = ("Q", "ri", "pmi", "cqi", "cqi_index", "subband_cqi")
_IN_TABLE = ("ri", "i11", "i12", "i13", "i2", "cqi", "cqi_index", "subband_cqi")


def log_arrays(trials: dict[str, Array], names: tuple[str, ...] = _IN_ARRAYS) -> dict[str, Array]:
    """Empty for a curve without a log."""
    return {name: trials[LOGGED + name] for name in names if LOGGED + name in trials}


def log_rows(trials: dict[str, Array]) -> Iterator[Row]:
    """A row per report, or per subband. No digit is lost."""
    log = log_arrays(trials, _IN_TABLE)
    for place in np.ndindex(log["i2"].shape):
        row: Row = {"user": trials["trial"][place[0]], "round": place[1] + 1}
        row |= {"subband": place[2]} if len(place) > 2 else {}
        yield row | {name: f"{x[place[: x.ndim]]:.17g}" for name, x in log.items()}
