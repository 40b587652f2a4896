"""Our throughput over that of Type I on all antennas, behind a late UE with jitter."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.suite import Suite
from ccm_torch.nr.resources import USUAL_PERIOD_MS, pilot_share

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series
    from ccm_torch.files.containers.arrays import Array

ACTIVE_USERS = (1, 4, 16, 32)
SETTLED_SHARE = 0.5  # of the rounds
RATIO = "throughput_ratio"
_BOTH, _SHARED = ("tracker", "type1"), {"methods": ("tracker",), "shared_pilots": True}
_WAYS = {"alone": {"methods": _BOTH, "max_layers": 2}, "cell": {"methods": _BOTH, "cell_users": 4}}
_WAYS["shared"] = _WAYS["cell"] | _SHARED
_BANDS: dict[str, dict[str, Any]] = {"wideband": {}, "subband": {"subbands": 13}}
NAMES = {
    "alone": "one user at a time",
    "cell": "four at once, own pilots",
    "shared": "four at once, shared pilot",
}


def _per_cell(one: "Series", size: int) -> "Array":
    """The settled throughput of each `size` users, served in turn or at once."""
    settled: Array = one.trials["throughput"][
        :, int((1 - SETTLED_SHARE) * one.record.rounds) :
    ].mean(1)
    means: Array = settled[: len(settled) // size * size].reshape(-1, size).mean(1)
    return means


def _cost(one: "Series", users: int) -> float:
    """`pilot_ports` are those of one cell."""
    ports = (one.record.pilot_ports or 0) * max(1, users / one.record.group)
    return pilot_share(ports, one.record.settings.get("report_period_ms", USUAL_PERIOD_MS))


def ratios(series: Sequence["Series"]) -> Iterator[dict[str, Any]]:
    """Against Type I as it does best, while it serves no more users at once than we do."""
    from ccm_torch.reporting.statistics import mean_interval  # so that --help needs no torch

    def place(one: "Series") -> tuple[str, float]:
        return one.part.partition("_")[0], one.record.settings.get("speed_kmh", 3.0)

    for ours in (one for one in series if one.record.method != "type1"):
        rivals = [x for x in series if x.record.method == "type1" and place(x) == place(ours)]
        size = ours.record.group
        rival = max(
            (_per_cell(one, size) for one in rivals if one.record.group <= size),
            key=lambda values: values.mean(),
        )
        paid = _cost(ours, 1)
        for users in (count for count in ACTIVE_USERS if count >= ours.record.group):
            own = _per_cell(ours, size) * (1 - _cost(ours, users)) / (1 - paid)
            ratio = own.mean() / rival.mean()
            # The interval of a ratio of paired means, to first order.
            ends = ratio + mean_interval(own - ratio * rival) / rival.mean()
            yield ours.rows[-1] | {
                "study": place(ours)[0],
                "method": NAMES[ours.part.partition("_")[2]],
                "speed_kmh": place(ours)[1],
                "active_users": users,
                "throughput": own.mean(),
                "type1_throughput": rival.mean(),
                **dict(zip((RATIO, f"{RATIO}_low", f"{RATIO}_high"), ends, strict=True)),
            }


def show(out: Path, series: Sequence["Series"]) -> None:
    from ccm_torch.cli.display import show_rows
    from ccm_torch.experiments.origin import write_figure_table
    from ccm_torch.reporting.plots import figure_of, save

    rows = list(ratios(series))
    shown: tuple[str, ...] = (
        "study",
        "method",
        "speed_kmh",
        "active_users",
        "throughput",
        "type1_throughput",
    )
    shown += (RATIO, f"{RATIO}_low", f"{RATIO}_high")
    columns = (*shown, "trials", "command", "version")
    write_figure_table(out / "when_it_pays.csv", [{c: row[c] for c in columns} for row in rows])
    show_rows("Throughput over Type I's", [{c: row[c] for c in shown} for row in rows])
    drawn = [
        row | {"method": f"{row['study']}, {row['method']}"}
        for row in rows
        if row["active_users"] == ACTIVE_USERS[1]
    ]
    plot = Plot("when_it_pays", (RATIO,), f"{ACTIVE_USERS[1]} active users", ("speed_kmh",))
    save(figure_of(plot, drawn), out, plot.name)


SUITE = Suite(
    "when_it_pays",
    __doc__,
    {
        **{"trials": 48, "rounds": 40, "throughput": True, "carrier_ghz": 2.14},
        **{"report_period_ms": 5, "bandwidth_mhz": 10, "cqi_table": 2, "snr_db": 20},
        **{"report_delay": 1, "cqi_jitter_db": 2, "sweep": {"speed_kmh": [0, 3, 10]}},
    },
    {f"{band}_{way}": _BANDS[band] | _WAYS[way] for band in _BANDS for way in _WAYS},
    show,
    fixed=("methods", "throughput", "active_users", "cell_users", "shared_pilots"),
)

if __name__ == "__main__":
    raise SystemExit(SUITE.main())
