"""Which of several readings of a log fits best, as the model judges on its first trials."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch

from ccm_torch.core.limits import MAX_DELAY
from ccm_torch.core.status import Status
from ccm_torch.methods.model.echoes import AVERAGING, LONGEST_ECHO, NO_ECHO
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.protocols import Abilities
from ccm_torch.station.cautions import common_suspect
from ccm_torch.station.replay import LogReplay, last_statuses

JUDGE = "posterior"  # its samples can tell reports that fit no fixed channel
CHECKED_TRIALS, CHECKED_ROUNDS = 4, 40
CLEARLY_BETTER = 10.0  # in the reports' summed score; chance gives a few units


@dataclass(frozen=True)
class Verdict:
    """A full-rank covariance can fit almost any reports, but a channel with few paths cannot."""

    score: float
    flagged: int
    trials: int
    suspect: int = NO_ECHO

    @classmethod
    def on(cls, recording: LogReplay, device: torch.device) -> Self:
        moves = Abilities.of(resolve_method(recording.settings.method).estimator).predicts
        settings = replace(recording.settings, method="tracker" if moves else JUDGE)
        sample = replace(recording, settings=settings).part(slice(CHECKED_TRIALS), CHECKED_ROUNDS)
        loop, statuses = sample.replay(device)
        assert loop.estimate is not None
        return cls(
            float(loop.estimate.diagnostics["score"].sum()),
            int((last_statuses(statuses) == Status.MOVED).sum()),
            len(statuses),
            common_suspect(loop.estimate),
        )

    @property
    def beats_chance(self) -> bool:
        return self.score > CLEARLY_BETTER * self.trials

    def beats(self, other: Self, delay: int | None = None) -> bool:
        """Of two wrong readings one may score far better, and a right one may have false alarms.

        An averaging flags the right `delay` too, but the echoes of either reading then tell.
        """
        echoed = self.suspect == AVERAGING or other.suspect == delay
        margin = CLEARLY_BETTER * math.sqrt(self.trials)
        fits = self.score > (0 if echoed else margin) or self.flagged < self.trials / 2
        return fits and self.score - other.score > margin


@dataclass(frozen=True)
class LogReading:
    """One way to pair a log's reports with its pilots and codewords."""

    recording: LogReplay
    device: torch.device

    @cached_property
    def verdict(self) -> Verdict:
        return Verdict.on(self.recording, self.device)

    def with_best_delay(self) -> Self:
        """Itself, unless a delay fits clearly better. Silent rounds at the start suggest one."""
        received = self.recording.log.feedback.received
        silent = min(int(received.any(0).long().argmax()), MAX_DELAY)
        if received.shape[1] <= 2 * LONGEST_ECHO:
            return self
        given = self.verdict
        if not (silent or given.flagged) and given.beats_chance:
            return self
        delays = sorted({*range(1, LONGEST_ECHO + 1), silent} - {0})
        others = (replace(self, recording=self.recording.with_delay(delay)) for delay in delays)
        best = max(others, key=lambda other: other.verdict.score)
        return best if best.verdict.beats(given, best.recording.settings.delay) else self

    def other_base_fits_better(self) -> bool:
        """A wrong base can beat chance for a user who moves, so some trial must fit it."""
        if (feedback := self.recording.log.other_base) is None:
            return False
        given, log = self.verdict, replace(self.recording.log, feedback=feedback)
        other = replace(self, recording=replace(self.recording, log=log)).verdict
        return other.beats(given) and other.flagged < other.trials
