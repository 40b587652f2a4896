"""Time as the radio counts it, and periodic reports within it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ccm_torch.core.errors import InputError

Array = NDArray[Any]
FRAMES = 1024  # after which the frame number wraps
SLOTS_PER_FRAME = tuple(10 * 2**numerology for numerology in range(7))
FEWEST_GAPS = 3  # that show a period; fewer may all span a lost report


def _gaps(times: Array, users: Array, order: Array) -> Array:
    """From each report in `order` to the next, and 0 between two users."""
    return np.asarray(np.diff(times[order]) * (np.diff(users[order]) == 0))


def unwrapped(slots: Array, users: Array, cycle: int, surely_wraps: bool) -> Array:
    """A report lies near its user's last. A new user starts near the report before its own.

    Where the reports come user by user, it starts within those of the others, or near them.
    """
    interleaved = np.count_nonzero(np.diff(users)) > users.max()
    last, found = dict[int, int](), [first := int(slots[0])]
    latest = first
    for slot, user in zip(slots.tolist(), users.tolist(), strict=True):
        middle = first + min(latest - first, 3 * cycle // 4) // 2
        near = last.get(user, found[-1] if interleaved else middle)
        last[user] = slot + round((near - slot) / cycle) * cycle
        found.append(last[user])
        latest = max(latest, last[user])
    times, order = np.array(found[1:]), np.argsort(users, kind="stable")
    rising, short = (_gaps(slots, users, order) >= 0).all(), 2 * np.ptp(times) < cycle
    if rising and not (surely_wraps and (interleaved or short)):
        return slots
    if (_gaps(times, users, order) >= 0).all() or (surely_wraps and short):
        return times
    if surely_wraps and not rising:
        raise InputError(
            f"frames wrap at {FRAMES}, so a user's reports must be in time order and less than "
            f"{FRAMES // 2} frames apart; or else number the rounds"
        )
    return slots


@dataclass(frozen=True)
class Schedule:
    """Per report: it came at origin + round · period + offset."""

    origins: Array
    periods: Array
    rounds: Array
    offsets: Array
    skips: bool  # whether users report far less often than `periods`, or regularly so
    finer: int  # a shorter period that the pilots suffice for too, or 0

    @classmethod
    def fitted(cls, times: Array, users: Array, start: int | None, pilots: int) -> Self:
        """The first that the pilots suffice for: one period, each user's own, or its start too."""
        order, origin = np.lexsort((times, users)), times.min() if start is None else start
        gaps, owners = _gaps(times, users, order), users[order][1:]
        own, starts = np.zeros(users.max() + 1, int), np.full(users.max() + 1, times.max())
        np.gcd.at(own, owners, gaps)
        np.minimum.at(starts, users, times)
        counts, finest = np.bincount(owners, gaps > 0, len(own)), np.gcd.reduce(times - origin) or 1
        common = np.gcd.reduce(own) or finest
        each = np.where(own > 0, own, common)[users]
        options: list[Any] = [(origin, finest)] if counts.sum() < FEWEST_GAPS else []
        options += [(origin, common), (origin, each)] + [(starts[users], each)] * (start is None)
        fitting = (one for one in options if ((times - one[0]) // one[1]).max() < pilots)
        origins, periods, _ = np.broadcast_arrays(*next(fitting, (origin, common)), times)
        slower = (each != periods) & (counts[users] >= FEWEST_GAPS)
        sparse = (gaps // periods[order][1:]).sum() > 3 * max(counts.sum(), FEWEST_GAPS)
        rounds, offsets = np.divmod(times - origins, periods)
        finer = finest < periods.min() and (times.max() - origin) // finest < pilots
        return cls(origins, periods, rounds, offsets, bool(slower.any() or sparse), finest * finer)

    @property
    def shortest_span(self) -> int:
        """In rounds, of the users at any one offset. They vouch for each other's first pilot."""
        places = [self.periods, self.origins + self.offsets]
        groups = np.unique(places, axis=1, return_inverse=True)[1].ravel()
        np.maximum.at(spans := np.zeros(groups.max() + 1, int), groups, self.rounds + 1)
        return int(spans.min())

    def describe(self, per_frame: int, cycle: int) -> str:
        """`per_frame` and `cycle` are 0 for slots that are counted through."""
        in_frames = per_frame and not (self.periods % per_frame).any()
        periods = np.unique(self.periods // (per_frame if in_frames else 1))
        start = self.origins.min() % cycle if cycle else self.origins.min()
        return (
            f"a period of {' or '.join(map(str, periods[:4]))} {'frame' if in_frames else 'slot'}"
            + "s" * int(periods.max() > 1)
            + f" from slot {'.'.join(map(str, divmod(start, per_frame))) if per_frame else start}"
            + f", at {per_frame} slots a frame" * bool(per_frame and not in_frames)
            + f", users up to {self.offsets.max()} slots later" * bool(self.offsets.any())
            + ", each user from its own first report" * bool(np.ptp(self.origins))
        )
