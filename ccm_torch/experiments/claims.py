"""The paper's claims as paired comparisons between the curves of its figures."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from ccm_torch.cli.display import say
from ccm_torch.execution.folder import ResultFolder
from ccm_torch.experiments.origin import write_figure_table
from ccm_torch.files.containers.arrays import Array
from ccm_torch.reporting.results import gather
from ccm_torch.reporting.statistics import mean_interval

OURS, SAMPLED = "cutting-plane", "cutting-plane[spectrum=sampled]"
# The figure, then a curve and a round, and the curve and the round that they are set against.
PAIRS = [
    *((f, OURS, t, "baseline", t) for f in ("fig2", "fig4") for t in (1, 2, 35)),
    ("fig2", "baseline", 35, "baseline", 10),
    *(("fig3", OURS, 35, other, 35) for other in ("baseline", "type1", "type2")),
    ("fig3", OURS, 35, OURS, 1),
    ("fig5", OURS, 26, "baseline", 26),
    ("fig5", OURS, 32, "type2", 32),
    *(("fig7", f"{OURS}[ceq_db={db}]", 35, OURS, 35) for db in (10, 5, 0)),
    *(("fig8", f"baseline[ceq_db={db}]", 35, "baseline", 35) for db in (0, -5)),
    *(("fig9", f"{OURS}[codeword={rule}]", 35, OURS, 35) for rule in ("random", "reuse")),
    ("fig10", SAMPLED, 35, OURS, 35),
    ("fig11", "cutting-plane-random", 35, OURS, 35),
]


def paired_ratio(one: Array, other: Array) -> tuple[float, float]:
    """The ratio of the means, and its 95% margin as a share of it, by the delta method."""
    mean, _, high = mean_interval(one / one.mean() - other / other.mean())
    return float(one.mean() / other.mean()), float(high - mean)


def write_claims(results: Path, made_by: Mapping[str, str]) -> None:
    """A run with fewer rounds gives its last in place of a later one."""

    @cache
    def curves(figure: str) -> dict[str, dict[str, Array]]:
        return gather(ResultFolder(results / figure), say).trials

    rows = []
    for figure, label, round_, other, other_round in PAIRS:
        if not curves(figure).keys() >= {label, other}:
            continue
        ours, theirs = curves(figure)[label], curves(figure)[other]
        round_, other_round = (min(t, ours["rmse"].shape[1]) for t in (round_, other_round))
        row = {"figure": figure, "method": label, "round": round_}
        row |= {"against": f"{other} in {other_round}", "rmse_db": None, "rmse_db_margin": None}
        if "rmse" in theirs:
            ratio, margin = paired_ratio(
                ours["rmse"][:, round_ - 1], theirs["rmse"][:, other_round - 1]
            )
            row |= {"rmse_db": 10 * np.log10(ratio), "rmse_db_margin": 10 * np.log10(1 + margin)}
        pair = ours["beam_precision"][:, round_ - 1], theirs["beam_precision"][:, other_round - 1]
        (lead, _, high), (ratio, margin) = mean_interval(pair[0] - pair[1]), paired_ratio(*pair)
        row |= {"precision": lead, "precision_margin": high - lead}
        rows.append(row | {"precision_ratio": ratio, "ratio_margin": ratio * margin, **made_by})
    if len(rows) < len(PAIRS):
        say(f"{len(PAIRS) - len(rows)} of {len(PAIRS)} claims are left out, for lack of a curve")
    if rows:
        write_figure_table(results / "claims.csv", rows)
