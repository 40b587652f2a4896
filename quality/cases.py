"""The studies on which two commits are compared, as flags that every release takes."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    flags: str  # of `ccm run`
    spans: tuple[tuple[int, int], ...]  # of rounds, each compared by its mean
    slowness: int = 1  # it gets so many times fewer trials
    change: str | None = None  # one of `experiments.changes`, made halfway through the rounds

    @property
    def cell_users(self) -> int:
        given = re.search(r"--cell-users (\d+)", self.flags)
        return int(given[1]) if given else 1

    @property
    def rounds(self) -> int:
        return max(last for _, last in self.spans)


_PAPER, _POSTERIOR = "--methods cutting-plane", "--methods posterior"
_FIELD = "--snr-db 20 --cqi-step-db 2"
_TRACKER = f"--methods tracker {_FIELD}"
_WALKING = "--report-period-ms 5 --carrier-ghz 2.14"
_HANDSET = "--cqi-table 2 --data-snr-db 30 --snr-db 20"
_SUBBANDS = f"--bandwidth-mhz 10 --subbands 13 {_HANDSET}"
_RANDOM = "--cell-users 1 --shared-pilots --shared-design random"
_LAST, _LEARNING, _TRACKING = ((35, 35),), ((1, 1), (2, 5), (6, 12), (13, 20)), ((2, 10), (21, 40))

CASES = {
    "paper": Case(_PAPER, ((20, 20), (35, 35))),
    "paper_one_antenna": Case(f"{_PAPER} --ue-antennas 1", _LAST),
    "paper_noisy": Case(f"{_PAPER} --ceq-db 10", _LAST),
    "paper_two_ports": Case(
        f"{_PAPER} --channels rayleigh --panel 2x2 --ports 2 --ue-antennas 1", ((45, 45),), 8
    ),
    "posterior": Case(_POSTERIOR, _LEARNING),
    "posterior_one_antenna": Case(f"{_POSTERIOR} --ue-antennas 1", _LEARNING),
    "posterior_rayleigh": Case(f"{_POSTERIOR} --channels rayleigh", _LEARNING),
    "posterior_wideband": Case(f"{_POSTERIOR} --channels umi --bandwidth-mhz 10", _LEARNING),
    "posterior_noisy": Case(f"{_POSTERIOR} --ceq-db -5", _LEARNING),
    "posterior_rank_2": Case(f"{_POSTERIOR} {_HANDSET} --max-rank 2", _LEARNING, 2),
    "posterior_4_chains": Case(f"{_POSTERIOR} --chains 4", _LEARNING),
    "posterior_2_ports": Case(f"{_POSTERIOR} --ports 2", _LEARNING),
    "posterior_history": Case(f"{_POSTERIOR} --history-carrier-ghz 1.085", _LEARNING),
    "posterior_in_sector": Case("--methods posterior+baseline", ((8, 8), (35, 35))),
    "posterior_random_pilots": Case(f"{_POSTERIOR} {_RANDOM}", _LEARNING),
    "posterior_cell": Case(f"{_POSTERIOR} --cell-users 4 --shared-pilots", _LEARNING),
    "posterior_cell_all_ports": Case(
        f"{_POSTERIOR} --cell-users 4 --shared-pilots --channels rayleigh --panel 4x2 --ports 16",
        _LEARNING,
    ),
    "posterior_subbands": Case(f"{_POSTERIOR} {_SUBBANDS}", _LEARNING, 2),
    "tracker": Case(f"{_TRACKER} {_WALKING}", _TRACKING, 2),
    "tracker_standing": Case(_TRACKER, _TRACKING, 2),
    "tracker_too_fast": Case(f"{_TRACKER} {_WALKING} --speed-kmh 100", _TRACKING, 2),
    "tracker_history": Case(f"{_TRACKER} {_WALKING} --history-carrier-ghz 1.95", _TRACKING, 2),
    "tracker_random_pilots": Case(f"{_TRACKER} {_RANDOM}", _TRACKING, 2),
    "tracker_wrong_cqi": Case(_TRACKER, ((21, 25), (31, 40)), 2, "wrong_cqi"),
    "tracker_new_channel": Case(_TRACKER, ((21, 25), (31, 40)), 2, "new_channel"),
    "tracker_subbands": Case(f"--methods tracker {_WALKING} {_SUBBANDS}", _TRACKING, 4),
}
