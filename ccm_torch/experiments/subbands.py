"""A beam per subband on a 10 MHz carrier: Type I subband reports against enhanced Type II."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ccm_torch.execution.manifest import Plot
from ccm_torch.experiments.suite import Suite

if TYPE_CHECKING:
    from ccm_torch.experiments.series import Series

WALKING = {"report_period_ms": 5, "rounds": 50}
CELL = {"cell_users": 4}
SINGLE_BEAM = {"methods": ("best single beam=perfect",), "subband_reports": False}
RIVALS = ("type1", "etype2")
PLOTS = {
    "standing": ("subband_precision", "Standing users", ("round", "feedback_bits")),
    "walking": ("subband_precision", "Walking users", ("round", "feedback_bits")),
    "cell": ("sum_rate", "A cell of standing users", ("round",)),
}


def show(out: Path, series: Sequence["Series"]) -> None:
    from ccm_torch.experiments.series import publish

    def name(one: "Series") -> str:
        record, text = one.record, one.name
        if record.method == "etype2":
            text += f" {record.settings.get('etype2_combination', 4)}"
        if "status" in one.trials and record.bounded == "beam_precision":
            text += ", wideband reports"
        every = record.settings.get("benchmark_every")
        return text + f", every {every} rounds" * bool(every)

    for kind, (metric, title, against) in PLOTS.items():
        rows = [row for one in series if one.part.startswith(kind) for row in one.named(name(one))]
        for axis in against:
            # A beam that needs no report has no place on the axis of the bits.
            shown = [row for row in rows if axis == "round" or row[axis] or kind == "standing"]
            stem = f"subbands_{kind}" + "_bits" * (axis != "round")
            publish(out, Plot(stem, (metric,), title, (axis,)), shown)

    ours, *rivals = (
        one for one in series if one.part in ("standing", "standing_8") and one.name != "type1"
    )
    for rival in (one.rows[0] | {"method": name(one)} for one in rivals):
        level = rival["subband_precision"]
        passed = next((row for row in ours.rows if row["subband_precision"] >= level), None)
        print(
            f"standing: {rival['method']} has {level:.3f} for {rival['feedback_bits']} bits; "
            + (
                f"{ours.name} needs {passed['feedback_bits']} bits, in {passed['round']} rounds"
                if passed
                else f"{ours.name} stays behind it"
            )
        )


SUITE = Suite(
    "subbands",
    __doc__,
    {
        "carrier_ghz": 2.14,
        "bandwidth_mhz": 10,
        "subbands": 13,
        "snr_db": 20,
        "cqi_table": 2,
        "data_snr_db": 30,
        "trials": 48,
        "rounds": 24,
    },
    {
        "standing": {"methods": ("posterior", *RIVALS)},
        "standing_8": {"methods": ("etype2",), "etype2_combination": 8},
        "standing_wideband": SINGLE_BEAM | {"methods": ("posterior", "best single beam=perfect")},
        "walking": {"methods": ("tracker", *RIVALS), **WALKING},
        "walking_equal_bits": {"methods": ("etype2",), "benchmark_every": 3, **WALKING},
        "walking_wideband": SINGLE_BEAM | WALKING,
        "cell": {"methods": ("posterior", *RIVALS, "perfect"), **CELL},
        "cell_wideband": SINGLE_BEAM | CELL,
    },
    show,
)

if __name__ == "__main__":
    raise SystemExit(SUITE.main())
