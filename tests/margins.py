"""Statistical checks. Each states its effect, and has its limit 4 standard errors or more away.

To see the margins, run the tests at several CCM_TEST_SEED with CCM_TEST_MARGINS naming a file,
and then `python -m tests.margins FILE`. A standard error understates the risk from a rare trial
that is far off, so it also gives the share of failures among runs resampled from the trials.
"""

import json
import math
import os
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

LEAST_MARGIN = 4
RESAMPLED, MOST_FAILURES = 200_000, 1e-4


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


def finely(*values):
    """A case with more trials and a closer limit, for `make test-quality`."""
    return pytest.param(*values, marks=pytest.mark.quality)


def show_margins(log):
    runs = defaultdict(list)
    for *check, each in map(json.loads, Path(log).read_text().splitlines()):
        runs[*check].append(each)
    for (place, typically, above, below), found in sorted(runs.items()):
        pooled = np.concatenate(found)
        mean, error = pooled.mean(), pooled.std(ddof=1) / len(found[0]) ** 0.5
        margin = min(mean - above, below - mean) / error if error else math.inf
        means = np.random.default_rng(0).choice(pooled, (RESAMPLED, len(found[0]))).mean(1)
        failures = np.mean((means <= above) | (means >= below))
        verdict = "NARROW" if margin < LEAST_MARGIN or failures > MOST_FAILURES else "ok"
        figures = f"{margin:7.1f} errors  {failures:.0e} fail  {mean:.3f} (stated {typically})"
        print(f"{verdict:7}{figures}  {place}")


if __name__ == "__main__":
    show_margins(sys.argv[1])
