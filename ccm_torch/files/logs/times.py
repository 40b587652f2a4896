"""From a row's time, as a round or as the radio counts it, to the pilot that it answers."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.arrays import Array
from ccm_torch.files.containers.table_cells import numbers, plain
from ccm_torch.nr.timing import FRAMES, SLOTS_PER_FRAME, Schedule, unwrapped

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

    def unnumbered(
        self, slots: list[str] | None, frames: list[str] | None, delay: int
    ) -> tuple[Array, str]:
        """By slot or by row. Where Q has room for it, the first report comes after the `delay`."""
        if delay and self.first is None:
            shorter = replace(self, sent=self.sent - delay, warnings=[])
            with suppress(InputError):
                rounds, reading = shorter.unnumbered(slots, frames, 0)
                self.warnings.extend(shorter.warnings)
                self.warnings.append(
                    f"no column gives the round, so the first report is taken for that of round "
                    f"{delay + 1}, on the first pilot; else {_ROUND}"
                )
                return rounds + delay, reading
        return (self.by_row(), "") if slots is None else self.by_slot(slots, frames)

    def by_row(self) -> Array:
        counts, rounds = np.bincount(self.trials), np.empty_like(self.trials)
        rounds[np.argsort(self.trials, kind="stable")] = np.concatenate([*map(np.arange, counts)])
        if counts.max() > self.sent:
            raise InputError(f"a trial has {counts.max()} rows, but Q has {self.sent} pilots")
        if counts.min() < self.sent:
            self.warnings.append(
                f"a trial has {counts.min()} rows for {self.sent} pilots, and no column says which "
                "round each is; they are taken for the first, so add a column 'round' if a report "
                "was lost"
            )
        return rounds

    def by_number(self, cells: list[str]) -> Array:
        """From 1, or from 0 if there is a round 0, unless the first is given."""
        values, first = self._whole(cells, "round"), self._first(0)
        rounds = values - (min(1, values.min()) if first is None else first)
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
        times = unwrapped(raw, self.trials, cycle, bool(per_frame)) if cycle else raw
        if (start := self._first(per_frame)) is not None:
            start += cycle and round((times.min() - start) / cycle) * cycle
            self._check(times >= start, cells, "slot")
        found = Schedule.fitted(times, self.trials, start, self.sent)
        wrap = f", across the wrap at frame {FRAMES}" * bool((times != raw).any())
        reading = found.describe(per_frame, cycle) + wrap
        if (span := found.rounds.max() + 1) > self.sent:
            raise InputError(
                f"with {reading}, the log spans {span} rounds, but Q has {self.sent} pilots; "
                f"if that reading is wrong, put the rows in time order, or {_ROUND}"
            )
        if start is None and (span := found.shortest_span) < self.sent:
            self.warnings.append(
                f"the slots of some users span {span} rounds, but there are {self.sent} pilots; "
                "the earliest is taken for the first pilot's, so "
                + (_ROUND if np.ptp(found.origins) else "give that as --first-round")
            )
        doubts = [f"a pilot every {found.finer} slots fits too"] * bool(found.finer)
        doubts += ["Q is too short for one start"] * bool(np.ptp(found.origins))
        for doubt in doubts + ["users skip many pilots"] * found.skips:
            self.warnings.append(f"with {reading}, {doubt}; if that reading is wrong, {_ROUND}")
        return found.rounds, reading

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

    def _first(self, per_frame: int) -> int | None:
        if self.first is None:
            return None
        frame, point, slot = self.first.partition(".")
        if not point if per_frame else int(slot or 0):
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
