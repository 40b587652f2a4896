"""Which of several readings of a log fits best, as the model judges on its first trials."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch

from ccm_torch.core.limits import MAX_DELAY
from ccm_torch.core.status import Status
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.protocols import Abilities
from ccm_torch.station.replay import LogReplay, last_statuses

JUDGE = "posterior"  # its samples can tell reports that fit no fixed channel
CHECKED_TRIALS, CHECKED_ROUNDS = 4, 40
LONGEST_DELAY = 3  # that is tried; the standard's timing gives one or two rounds
CLEARLY_BETTER = 10.0  # in the reports' summed score; chance gives a few units


@dataclass(frozen=True)
class Verdict:
    """A full-rank covariance can fit almost any reports, but a channel with few paths cannot."""

    score: float
    flagged: int
    trials: int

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
        )

    def beats(self, other: Self) -> bool:
        """Of two wrong readings one may still score far better."""
        lead = self.score - other.score
        return lead > CLEARLY_BETTER * math.sqrt(self.trials) and 2 * self.flagged < self.trials


def found_delay(recording: LogReplay, device: torch.device) -> int:
    """0 unless another fits clearly better. Rounds without reports at the start suggest more."""
    received = recording.log.feedback.received
    silent = min(int(received.any(0).long().argmax()), MAX_DELAY)
    if received.shape[1] <= 2 * LONGEST_DELAY:
        return 0
    given = Verdict.on(recording, device)
    if not (silent or given.flagged) and given.score > CLEARLY_BETTER * given.trials:
        return 0
    sample = recording.part(slice(CHECKED_TRIALS), CHECKED_ROUNDS)
    delays = sorted({*range(1, LONGEST_DELAY + 1), silent} - {0})
    others = {delay: Verdict.on(sample.with_delay(delay), device) for delay in delays}
    best = max(others, key=lambda delay: others[delay].score)
    return best if others[best].beats(given) else 0


def other_base_fits_better(recording: LogReplay, given: Verdict, device: torch.device) -> bool:
    if (other := recording.log.other_base) is None:
        return False
    return Verdict.on(replace(recording, log=replace(recording.log, feedback=other)), device).beats(
        given
    )
