"""Users who move: beam precision over time, and its settled value against speed."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.suite import Suite

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series

WALKING_KMH = 3.0
UNSETTLED_SHARE = 0.4  # of the rounds


def show(out: Path, series: Sequence["Series"]) -> None:
    from ccm_torch.experiments.series import losses_to_type2, publish

    def name(one: "Series") -> str:
        record = one.record
        return f"{one.name}, {record.report_bits / (record.report_every or 1):.0f} bits a round"

    speeds = [one.record.settings.get("speed_kmh", WALKING_KMH) for one in series]
    walking = min(speeds, key=lambda speed: abs(speed - WALKING_KMH))
    shown = {name(one): one for one, speed in zip(series, speeds, strict=True) if speed == walking}
    rows = [row for label, one in shown.items() for row in one.named(label)]
    on_file = "report_period_ms" not in series[0].record.settings
    title = "Moving users" if on_file else f"Users at {walking:g} km/h"
    publish(out, Plot("mobility", ("beam_precision",), title), rows)
    if on_file:
        return

    first = int(UNSETTLED_SHARE * series[0].record.rounds) + 1
    rows = [
        one.settled(name(one), first, speed_kmh=v) for one, v in zip(series, speeds, strict=True)
    ]
    plot = Plot(
        "mobility_speed", ("beam_precision",), f"Mean from round {first} on", ("speed_kmh",)
    )
    publish(out, plot, rows)
    for _, rival, ahead in losses_to_type2(plot, rows, "tracker"):
        print(f"{rival}, is ahead of the tracker at {ahead + ' km/h' if ahead else 'no speed'}")


SUITE = Suite(
    "mobility",
    __doc__,
    {
        "carrier_ghz": 2.14,
        "report_period_ms": 5,
        "snr_db": 20,
        "cqi_step_db": 2,
        "trials": 50,
        "rounds": 50,
        "sweep": {"speed_kmh": [0, 1, 3, 10, 30]},
    },
    {
        # Type I on all antennas takes 14 bits, so at equal bits it too reports in every round.
        "every_round": {"methods": ("tracker", "posterior", "cutting-plane", "type1", "type2")},
        "equal_bits": {"methods": ("type2",), "benchmark_every": 6},
    },
    show,
)

if __name__ == "__main__":
    raise SystemExit(SUITE.main())
