"""A cell of users: sum rate against rounds and against their number, standing and walking."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.suite import Suite

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series

SHOWN_USERS = 4
SETTLED_SHARE = 0.2  # of the rounds
BENCHMARKS = ("type1", "type2", "perfect")
WALKING = {"carrier_ghz": 2.14, "report_period_ms": 5}


def show(out: Path, series: Sequence["Series"]) -> None:
    for motion in ("standing", "walking"):
        _show(out, motion, [one for one in series if one.part.startswith(motion)])


def _show(out: Path, motion: str, series: Sequence["Series"]) -> None:
    from ccm_torch.experiments.series import losses_to_type2, publish

    def name(one: "Series") -> str:
        settings = one.record.settings
        if "benchmark_every" in settings:
            return f"{one.name}, every {settings['benchmark_every']} rounds"
        pilots = "shared" if settings.get("shared_pilots") else "own"
        return f"{one.name}, {pilots} pilots" if "status" in one.trials else one.name

    series = list({(name(one), one.record.group): one for one in series}.values())
    users = min((one.record.group for one in series), key=lambda count: abs(count - SHOWN_USERS))
    rows = [row for one in series if one.record.group == users for row in one.named(name(one))]
    publish(out, Plot(f"cell_{motion}", ("sum_rate",), f"{users} {motion} users per cell"), rows)

    first = int((1 - SETTLED_SHARE) * series[0].record.rounds) + 1
    rows = [one.settled(name(one), first, cell_users=one.record.group) for one in series]
    title = f"{motion.capitalize()} users, mean from round {first} on"
    plot = Plot(f"cell_{motion}_users", ("sum_rate",), title, ("cell_users",))
    publish(out, plot, rows)
    for ours, rival, behind in losses_to_type2(plot, rows, "pilots"):
        if behind:
            print(f"{motion}: {ours}, loses to {rival} at K = {behind}")


SUITE = Suite(
    "cell",
    __doc__,
    {"trials": 48, "rounds": 30, "ue_antennas": 1, "sweep": {"cell_users": [1, 2, 4, 8]}},
    {
        "standing": {"methods": ("posterior", *BENCHMARKS)},
        "standing_shared": {"methods": ("posterior",), "shared_pilots": True},
        "walking": {"methods": ("tracker", *BENCHMARKS), **WALKING},
        "walking_shared": {"methods": ("tracker",), "shared_pilots": True, **WALKING},
        "walking_equal_bits": {"methods": ("type2",), "benchmark_every": 6, **WALKING},
    },
    show,
)

if __name__ == "__main__":
    raise SystemExit(SUITE.main())
