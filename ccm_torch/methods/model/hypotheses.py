"""What the channel may be like, and how the scores of the reports weigh that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ccm_torch.core.batch import choose

SPARSE = 0.02  # the white share of an urban channel, whose power comes from a few clusters
STANDING, WALKING, DRIVING = 0.02, 0.18, 0.6  # radians a round: 0.3, 3 and 10 km/h at 2 GHz, 5 ms
MEMORY = 100  # reports; a walker crosses from one set of scatterers to the next in about as many
BAYES_FACTOR = 20  # "strong" by Kass and Raftery; it rules out a hypothesis, or all of them
CUSUM_REFERENCE = 0.6  # of the promised score; over half, as a wrong model still beats chance
VARIANCE_INFLATION = 3.0  # so few chains understate their variance, and overstate their evidence
SUBBAND_DIVERSITY = 0.5  # neighbouring subbands are alike, so N of them weigh as N to this power


@dataclass(frozen=True)
class Hypothesis:
    white: float  # ε, the share of the power that comes from everywhere
    doppler: float = 0.0  # ν, before any report
    takes_history: bool = False


_RICH = math.sqrt(SPARSE)  # halfway to a white channel, on a log scale
FIXED = (Hypothesis(SPARSE, takes_history=True), Hypothesis(_RICH), Hypothesis(1.0))
MOVING = (
    Hypothesis(SPARSE, STANDING, takes_history=True),
    Hypothesis(SPARSE, WALKING, takes_history=True),
    Hypothesis(_RICH, DRIVING),
    Hypothesis(1.0, STANDING),
)


class ModelAverage:
    """The summed scores of each hypothesis, and Page's CUSUM of their mixture's shortfall."""

    STATE = ("scores", "deficit")

    def __init__(
        self, trials: int, weights: Sequence[float], subbands: int, device: torch.device
    ) -> None:
        self.tempering: float = subbands ** (SUBBAND_DIVERSITY - 1) / VARIANCE_INFLATION
        self.log_prior = torch.tensor([*map(math.log, weights)]).to(device)
        self.scores = torch.zeros(trials, len(weights), device=device)
        self.deficit = torch.zeros(trials, device=device)  # nats short of the reference

    @property
    def log_weights(self) -> Tensor:
        return (self.log_prior + self.tempering * self.scores).log_softmax(1)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @property
    def plausible(self) -> Tensor:
        """Occam's window."""
        behind = self.log_weights.amax(1, keepdim=True) - self.log_weights
        return behind < math.log(BAYES_FACTOR)

    @property
    def refuted(self) -> Tensor:
        return self.deficit > math.log(BAYES_FACTOR)

    def add(self, nats: Tensor, promised: Tensor, received: Tensor) -> None:
        reference = CUSUM_REFERENCE * (self.weights * promised).sum(1)
        shortfall = reference - (self.log_weights + nats).logsumexp(1)
        shortfall = shortfall.clamp_max(math.log(BAYES_FACTOR))  # so that it takes a run of reports
        self.scores = choose(received, (1 - 1 / MEMORY) * self.scores + nats, self.scores)
        self.deficit = (self.deficit + shortfall * received).clamp_min(0)

    def restart(self, trials: Tensor) -> None:
        self.scores, self.deficit = self.scores * ~trials[:, None], self.deficit * ~trials
