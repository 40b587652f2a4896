"""The studies behind the tables of the README and the manual, on Sionna's channels."""

from collections.abc import Sequence

from ccm_torch.cli.app import add_run_flags
from ccm_torch.cli.exits import exit_status
from ccm_torch.cli.flags import Parser
from ccm_torch.experiments.listing import Entry, run_listing

_POSTERIOR, _CELL = "--methods posterior --rounds 20", "--cell-users 4 --rounds 20"
_RANDOM = "--cell-users 1 --shared-pilots --shared-design random"
_WALKING = "--report-period-ms 5 --carrier-ghz 2.14 --snr-db 20 --trials 50"
_SUBBANDS = "--bandwidth-mhz 10 --subbands 13 --cqi-table 2 --data-snr-db 30"
_EARLY_AND_LATE = (2, 5, 10, 20)
ENTRIES = {
    "standing": Entry("--methods posterior,type2 --cqi-table 2 --rounds 20", (20,)),
    "cell": Entry(f"--methods posterior,type2,perfect {_CELL} --shared-pilots", (1, 8, 12, 20)),
    "cell_own": Entry(f"--methods posterior {_CELL} --sweep precoder=rzf,slnr", (8, 12, 20)),
    "cell_shared": Entry(
        f"--methods posterior {_CELL} --shared-pilots --sweep shared_design=turns,random",
        (8, 12, 20),
    ),
    "bound": Entry(
        f"{_POSTERIOR} --sweep channels=uma,cdl-c,rayleigh --sweep ue_antennas=2,1", _EARLY_AND_LATE
    ),
    "bound_8_antennas": Entry(f"{_POSTERIOR} --ue-antennas 8", _EARLY_AND_LATE),
    "bound_wideband": Entry(f"{_POSTERIOR} --bandwidth-mhz 10", _EARLY_AND_LATE),
    "bound_random": Entry(f"{_POSTERIOR} {_RANDOM} --sweep bandwidth_mhz=0,10", _EARLY_AND_LATE),
    "bound_2_ports": Entry(f"{_POSTERIOR} --channels rayleigh --ports 2", _EARLY_AND_LATE),
    "bound_ports": Entry(f"{_POSTERIOR} --sweep ports=16,32", _EARLY_AND_LATE),
    "bound_4_chains": Entry(f"{_POSTERIOR} --chains 4", _EARLY_AND_LATE),
    "rank_2": Entry(
        f"{_POSTERIOR} --cqi-table 2 --max-rank 2 --data-snr-db 30 --sweep snr_db=none,20", (20,)
    ),
    "subband_ranks": Entry(
        f"{_POSTERIOR} {_SUBBANDS} --trials 50 --sweep max_rank=1,2", _EARLY_AND_LATE
    ),
    "trace_bound": Entry(
        "--methods cutting-plane --sweep normalisation=frobenius,historical", (35,)
    ),
    "taken_for_fixed": Entry(
        f"--methods posterior {_WALKING} --cqi-step-db 2 --rounds 30", (10, 20, 30)
    ),
    "taken_for_fixed_subbands": Entry(f"{_POSTERIOR} {_WALKING} {_SUBBANDS}", (20,)),
    "walking_wideband": Entry(
        f"--methods tracker,type2 {_WALKING} --cqi-step-db 2 --rounds 50 --bandwidth-mhz 10 "
        "--benchmark-every 6",
        ((21, 50),),
    ),
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m ccm_torch.experiments.tables", description=__doc__)
    add_run_flags(parser, {"out": "results/tables"}, skip=["shard"])
    return exit_status(lambda: run_listing("tables", ENTRIES, vars(parser.parse_args(arguments))))


if __name__ == "__main__":
    raise SystemExit(main())
