"""How a trial's estimate came about in one round."""

from enum import IntEnum


class Status(IntEnum):
    """Outcome per trial and round. The numbers are stored in result files and never change."""

    SOLVED = 0
    """The estimate is what the method defines."""
    RELAXED = 1
    """The reports contradict each other or b, so this is the centre of a relaxed problem."""
    COLLAPSED = 2
    """The reports leave a single covariance. The estimate is that point and holds from now on."""
    FAILED = 3
    """No solution, or non-finite input. The last good estimate holds; check the reports and b."""
    NO_REPORT = 4
    """No report arrived. The estimate holds and the same pilot goes out again."""
    MOVED = 5
    """The reports fit no channel that the method can follow, so its bound is withdrawn."""
    SKIPPED = 6
    """The method cannot use this report, such as one of a higher rank. The estimate holds."""
