"""Statistical checks. Each states its effect, and has its limit 4 standard errors or more away.

To see the margins, run the tests at several CCM_TEST_SEED with CCM_TEST_MARGINS naming a file,
and then `python -m tests.margins FILE`.
"""

import json
import math
import os
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

LEAST_MARGIN = 4


def assert_mean(values, *, typically, above=-math.inf, below=math.inf):
    """The first axis of `values` holds independent trials, or their paired differences."""
    __tracebackhide__ = True
    each = np.asarray(values, float).reshape(len(values), -1).mean(1)
    if log := os.environ.get("CCM_TEST_MARGINS"):
        place = f"{os.environ['PYTEST_CURRENT_TEST'].split()[0]}:{sys._getframe(1).f_lineno}"
        with Path(log).open("a") as stream:
            print(json.dumps([place, typically, above, below, each.tolist()]), file=stream)
    assert above < typically < below
    assert above < each.mean() < below, f"{each.mean():.4f}, where {typically} is typical"


def show_margins(log):
    runs = defaultdict(list)
    for *check, each in map(json.loads, Path(log).read_text().splitlines()):
        runs[*check].append(each)
    for (place, typically, above, below), found in sorted(runs.items()):
        pooled = np.concatenate(found)
        mean, error = pooled.mean(), pooled.std(ddof=1) / len(found[0]) ** 0.5
        margin = min(mean - above, below - mean) / error if error else math.inf
        verdict = "NARROW" if margin < LEAST_MARGIN else "ok"
        print(f"{verdict:7}{margin:7.1f} errors  {mean:.3f} (stated {typically})  {place}")


if __name__ == "__main__":
    show_margins(sys.argv[1])
