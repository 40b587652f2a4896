"""From a row's time, as a round or as the radio counts it, to the pilot that it answers."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.containers.table_cells import numbers, plain

FRAMES = 1024  # after which the frame number wraps
SLOTS_PER_FRAME = tuple(10 * 2**numerology for numerology in range(7))
FEWEST_GAPS = 3  # that show a period; fewer may all span a lost report
MAX_LOG_ROUNDS = 1_000_000
_FRAME_SLOT = re.compile(r"(\d{1,9})[.,](\d{1,3})")
_ROUND = "give a column 'round'"


@dataclass(frozen=True)
class Clock:
    """The rows of a table, and what places them."""

    trials: Array
    lines: list[int]
    first: str | None  # the time of the first pilot
    sent: int  # pilots
    warnings: list[str]

    def by_row(self) -> Array:
        counts, rounds = np.bincount(self.trials), np.empty_like(self.trials)
        rounds[np.argsort(self.trials, kind="stable")] = np.concatenate([*map(np.arange, counts)])
        if counts.min() < self.sent:
            self.warnings.append(
                f"a trial has {counts.min()} rows for {self.sent} pilots, and no column says which "
                "round each is; they are taken for the first, so add a column 'round' if a report "
                "was lost"
            )
        return rounds

    def by_number(self, cells: list[str]) -> Array:
        """From 1, or from 0 if there is a round 0, unless the first is given."""
        values = self._whole(cells, "round")
        rounds = values - (min(1, values.min()) if self.first is None else self._first(0))
        self._check((rounds >= 0) & (rounds < MAX_LOG_ROUNDS), cells, "round")
        if self.first is None and values.min() and rounds.max() + 1 < self.sent:
            self.warnings.append(
                f"the rounds end at {values.max()}, but there are {self.sent} pilots; round 1 is "
                "taken for the first pilot, so give --first-round 0 if they count from 0, "
                "or else --first-round 1"
            )
        return rounds

    def by_slot(self, cells: list[str], frames: list[str] | None) -> tuple[Array, str]:
        """Also how the times were read. Reports are periodic, each user's at its own offset."""
        raw, per_frame = self._slots(cells, frames)
        # A counter without frames wraps with them too, and 408.0 may be a frame.
        steps = (per_frame,) if per_frame else (1,) * ("." in cells[0]) + SLOTS_PER_FRAME
        cycle = next((FRAMES * n for n in steps if raw.max() < FRAMES * n), 0)
        times = self._unwrapped(raw, cycle, bool(per_frame)) if cycle else raw
        start = times.min() if self.first is None else self._first(per_frame)
        start += cycle and round((times.min() - start) / cycle) * cycle
        self._check(times >= start, cells, "slot")
        rounds, periods, manner = self._periodic(times, start)

        unit, size = (
            ("frame", per_frame) if per_frame and not (periods % per_frame).any() else ("slot", 1)
        )
        shown = " or ".join(map(str, np.unique(periods // size)[:4]))
        start %= cycle or start + 1
        reading = (
            f"a report every {shown} {unit}s from slot "
            + (f"{start // per_frame}.{start % per_frame}" if per_frame else str(start))
            + f", at {per_frame} slots a frame" * bool(per_frame and unit == "slot")
            + manner
            + f", across the wrap at frame {FRAMES}" * bool((times != raw).any())
        )
        if rounds.max() >= self.sent:
            raise InputError(
                f"with {reading}, the log spans {rounds.max() + 1} rounds, but Q has {self.sent} "
                f"pilots; if slots wrap, keep the rows in time order, and else {_ROUND}"
            )
        return rounds, reading

    def _slots(self, cells: list[str], frames: list[str] | None) -> tuple[Array, int]:
        """Counted through, and the fewest slots in a frame that fit; 0 without frames."""
        parts = [_FRAME_SLOT.fullmatch(plain(cell)) for cell in cells]
        if frames is None and any(part and int(part[2]) for part in parts):
            for line, cell, part in zip(self.lines, cells, parts, strict=True):
                if not part:
                    raise InputError(
                        f"row {line}: slot {cell[:40]!r} is not FRAME.SLOT, as others are; "
                        "a spreadsheet must keep this column as text"
                    )
            frames, cells = ([part[k] for part in parts if part] for k in (1, 2))
        slots = self._whole(cells, "slot")
        highest = max(slots.max(), int(str(self.first).partition(".")[2] or 0))
        per_frame = next((n for n in SLOTS_PER_FRAME if highest < n), 0)
        if frames is None or not per_frame:
            return slots, 0
        counts = self._whole(frames, "frame")
        counted_through = any(not np.ptp(slots // n - counts) for n in SLOTS_PER_FRAME)
        if counted_through and np.ptp(counts):
            return slots, 0
        return counts * per_frame + slots, per_frame

    def _unwrapped(self, raw: Array, cycle: int, has_frames: bool) -> Array:
        """A row lies near its user's last. A new user starts near the row before, or the first."""
        interleaved = np.count_nonzero(np.diff(self.trials)) > self.trials.max()
        last, found = dict[int, int](), [int(raw[0])]
        for time, trial in zip(raw.tolist(), self.trials.tolist(), strict=True):
            near = last.get(trial, found[-1 if interleaved else 0])
            last[trial] = time + round((near - time) / cycle) * cycle
            found.append(last[trial])
        times, order = np.array(found[1:]), np.argsort(self.trials, kind="stable")
        if (self._gaps(times, order) >= 0).all() or (has_frames and 2 * np.ptp(times) < cycle):
            return times
        if has_frames and (self._gaps(raw, order) < 0).any():
            raise InputError(
                f"frames wrap at {FRAMES}, so a user's rows must be in time order and less than "
                f"{FRAMES // 2} frames apart; or else {_ROUND}"
            )
        return raw

    def _gaps(self, times: Array, order: Array) -> Array:
        """From each row in `order` to the next, and 0 between two users."""
        return np.asarray(np.diff(times[order]) * (np.diff(self.trials[order]) == 0))

    def _periodic(self, times: Array, start: int) -> tuple[Array, Array, str]:
        """The first reading that the pilots suffice for, as rounds, periods and its name."""
        trials, order = self.trials, np.lexsort((times, self.trials))
        gaps, users = self._gaps(times, order), trials[order][1:]
        own, starts = np.zeros(trials.max() + 1, int), np.full(trials.max() + 1, times.max())
        np.gcd.at(own, users, gaps)
        np.minimum.at(starts, trials, times)
        counts, finest = np.bincount(users, gaps > 0, len(own)), np.gcd.reduce(times - start) or 1
        common = np.gcd.reduce(own) or finest
        each = np.where(own > 0, own, common)[trials]
        options: list[Any] = [(finest, start)] * bool(counts.sum() < FEWEST_GAPS)
        options += [(common, start), (each, start)] + [(each, starts[trials])] * (
            self.first is None
        )
        fitting = (one for one in options if ((times - one[1]) // one[0]).max() < self.sent)
        periods, origins = np.broadcast_arrays(*next(fitting, (common, start)), times)[:2]
        rounds, offsets = np.divmod(times - origins, periods)

        # Users at one offset vouch for each other's first pilot.
        groups = np.unique([periods, origins + offsets], axis=1, return_inverse=True)[1].ravel()
        np.maximum.at(spans := np.zeros(groups.max() + 1, int), groups, rounds + 1)
        if self.first is None and spans.min() < self.sent:
            self.warnings.append(
                f"{'some users' * (len(spans) > 1) or 'the slots'} span {spans.min()} rounds, but "
                f"there are {self.sent} pilots; the earliest slot is taken for the first pilot, "
                f"so give that pilot's slot as --first-round, or {_ROUND}"
            )
        slower = (each != periods) & (counts[trials] >= FEWEST_GAPS)
        if slower.any() or (gaps // periods[order][1:]).sum() > 3 * max(counts.sum(), FEWEST_GAPS):
            self.warnings.append(
                f"pilots are taken to go out every {periods.min()} slots, but some users report "
                f"less often; unless they missed those pilots, {_ROUND}"
            )
        if np.ptp(origins):
            return rounds, periods, ", each user from its own first report"
        return rounds, periods, f", at offsets up to {offsets.max()} slots" * bool(offsets.any())

    def _first(self, per_frame: int) -> int:
        frame, point, slot = str(self.first).partition(".")
        if bool(point) != bool(per_frame):
            form = "FRAME.SLOT, such as 408.9" if per_frame else "a whole number"
            raise InputError(f"for this log --first-round is {form}, not {self.first}")
        return int(frame) * (per_frame or 1) + int(slot or 0)

    def _whole(self, cells: list[str], column: str) -> Array:
        values = numbers(cells, column, self.lines)
        for line, cell, value in zip(self.lines, cells, values, strict=True):
            if not (0 <= value < 2**53 and value.is_integer()):
                raise InputError(f"row {line}: {column} {cell[:40]!r} is no whole number from 0")
        return np.array(values, np.int64)

    def _check(self, sound: Array, cells: list[str], column: str) -> None:
        if not sound[row := sound.argmin()]:
            raise InputError(
                f"row {self.lines[row]}: {column} {cells[row]} is before the first pilot's, "
                f"or over {MAX_LOG_ROUNDS:,} rounds after it; see --first-round"
            )
