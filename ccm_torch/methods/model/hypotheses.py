"""What the channel may be like, and how the scores of the reports weigh that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.batch import choose
from ccm_torch.methods.model.score import TIMIDITY

SPARSE, RICH = 0.03, 0.6  # white shares: of an urban channel, and of one with few clear paths
STANDING, WALKING, DRIVING = 0.02, 0.18, 0.6  # radians a round: 0.3, 3 and 10 km/h at 2 GHz, 5 ms
MEMORY = 100  # reports; a walker crosses from one set of scatterers to the next in about as many
DECISIVE = 4.0  # nats of deficit that rule a hypothesis out, or all of them against chance
LEEWAY = 0.2  # nats a report that are forgiven, since good pilots ask what is hard to predict


@dataclass(frozen=True)
class Hypothesis:
    white: float  # ε, the share of the power that comes from everywhere
    doppler: float = 0.0  # ν
    takes_history: bool = False


FIXED = (Hypothesis(SPARSE, takes_history=True), Hypothesis(RICH), Hypothesis(1.0))
MOVING = (
    Hypothesis(SPARSE, STANDING, takes_history=True),
    Hypothesis(SPARSE, WALKING, takes_history=True),
    Hypothesis(RICH, DRIVING),
)


class Standings:
    """The summed scores of each hypothesis, and Page's test of their mixture against chance."""

    STATE = ("scores", "deficit", "behind_for")

    def __init__(self, trials: int, weights: Sequence[float], device: torch.device) -> None:
        self.log_prior = torch.tensor([*map(math.log, weights)]).to(device)
        self.scores = torch.zeros(trials, len(weights), device=device)
        self.deficit = torch.zeros(trials, device=device)  # nats lost since the mixture last led
        self.behind_for = torch.zeros(trials, device=device)  # rounds since then

    @property
    def log_weights(self) -> Tensor:
        return (self.log_prior + self.scores).log_softmax(1)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @property
    def plausible(self) -> Tensor:
        return self.log_weights > self.log_weights.amax(1, keepdim=True) - DECISIVE

    @property
    def total(self) -> Tensor:
        """The summed score of the best hypothesis."""
        return TIMIDITY * self.scores.amax(1)

    @property
    def discredited(self) -> Tensor:
        return self.deficit > DECISIVE

    def add(self, nats: Tensor, received: Tensor) -> Tensor:
        """Per trial, whether this report is the one that discredits the model."""
        before, mixed = self.discredited, (self.log_weights + nats).logsumexp(1)
        self.scores = choose(
            received, (1 - 1 / MEMORY) * self.scores + nats / TIMIDITY, self.scores
        )
        # Capped, so that a long lapse takes no longer to make good than a short one.
        self.deficit = (self.deficit - (mixed + LEEWAY) * received).clamp(0, 2 * DECISIVE)
        self.behind_for = (self.behind_for + 1) * (self.deficit > 0)
        return self.discredited & ~before

    def restart(self, trials: Tensor) -> None:
        self.scores = self.scores * ~trials[:, None]
