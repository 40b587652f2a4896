"""What an estimator and a pilot design are given, and what they return."""

from collections import Counter
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Literal, Protocol, Self

import torch
from torch import Tensor

from ccm_torch.core.errors import InputError
from ccm_torch.core.linalg import eigh_descending
from ccm_torch.core.status import Status
from ccm_torch.core.streams import Streams
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.methods.site import Site
from ccm_torch.nr.catalogue import Catalogue
from ccm_torch.nr.panel import MAX_RANK, Panel


@dataclass(frozen=True)
class Context:
    """All that a method knows at the start. Tensors are complex128, on the method's device."""

    first_pilot: Tensor  # (trials, antennas, ports)
    codebook: Tensor  # (ports, codewords)
    panel: Panel
    ports: Panel
    settings: MethodSettings
    streams: Streams  # the only source of randomness
    rank: int | None  # of C: the UE's antennas if the channel is narrowband; None if unknown
    historical_covariance: Tensor | None  # (trials, antennas, antennas), at any scale
    site: Site = field(default_factory=Site)  # what `ccm fit` has found
    has_history: Tensor | None = None  # (trials,), beside a history; where False, it holds I

    def __post_init__(self) -> None:
        if self.historical_covariance is not None and self.has_history is None:
            everyone = torch.ones_like(self.first_pilot[:, 0, 0], dtype=torch.bool)
            object.__setattr__(self, "has_history", everyone)

    @cached_property
    def catalogue(self) -> Catalogue:
        """The codebooks of every rank."""
        return Catalogue.of(self.ports, self.settings.codebook_mode, self.first_pilot.device)


@dataclass(frozen=True)
class Report:
    """One round of feedback. The CQI is scaled to `pilot` as designed, not as sent."""

    pilot: Tensor  # (trials, antennas, ports)
    pmi: Tensor  # (trials,), from 0
    cqi: Tensor  # (trials,), linear
    received: Tensor  # (trials,); where False, `pmi` and `cqi` are placeholders to ignore
    ri: Tensor | None = None  # the rank, whose codebook `pmi` indexes; None if all are 1
    cqi_low: Tensor | None = None  # for a CQI index, the ends of its interval: 0 or ∞ if open
    cqi_high: Tensor | None = None
    sinr: Tensor | None = None  # roughly the SINR that the index stands for, as sent
    power: Tensor | None = None  # of the pilot as sent, over the first pilot's; None means 1
    max_rank: int = MAX_RANK  # no `ri` exceeds it, which is known without asking the device
    # For a method that `takes_subbands`: (trials, subbands). `pmi` is then the first subband's.
    subband_pmi: Tensor | None = None
    subband_cqi: Tensor | None = None  # linear, scaled like `cqi`
    subband_cqi_low: Tensor | None = None  # the ends of its interval: 0 or ∞ if open
    subband_cqi_high: Tensor | None = None
    # For a design: later pilots that await their reports, (trials, delay, antennas, ports).
    in_flight: Tensor | None = None

    @property
    def cqi_interval(self) -> tuple[Tensor, Tensor]:
        """An exact gain is the interval of width zero."""
        if self.cqi_low is None or self.cqi_high is None:
            return self.cqi, self.cqi
        return self.cqi_low, self.cqi_high


@dataclass(frozen=True)
class Estimate:
    """Ĉ per trial, and whatever else the estimator can say about it."""

    covariance: Tensor  # (trials, antennas, antennas)
    status: Tensor | None = None  # `Status` values; None means all solved
    kkt_residual: Tensor | None = None
    trace_bound: Tensor | None = None  # the b in use
    predicted_precision: Tensor | None = None  # expected beam precision
    precision_bound: Tensor | None = None  # the beam precision exceeds this with probability 0.9
    long_term_covariance: Tensor | None = None  # over many fades, at trace 1
    diagnostics: dict[str, Tensor] = field(default_factory=dict)  # of this round; never saved
    # (trials, subbands, antennas, antennas). The prediction and the bound are then of its beams.
    subband_covariance: Tensor | None = None

    def with_spectrum(self, values: Tensor, vectors: Tensor) -> Self:
        """For an estimator that has decomposed Ĉ already."""
        vars(self)["spectrum"] = (values, vectors)
        return self

    def with_subband_spectrum(self, values: Tensor, vectors: Tensor) -> Self:
        vars(self)["subband_spectrum"] = (values, vectors)
        return self

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues and eigenvectors (columns) of Ĉ, strongest first."""
        return _spectrum(self.covariance)

    @cached_property
    def subband_spectrum(self) -> tuple[Tensor, Tensor]:
        """Likewise per subband. An estimate for the whole band has one."""
        if self.subband_covariance is None:
            return self.spectrum[0][:, None], self.spectrum[1][:, None]
        return _spectrum(self.subband_covariance)

    @property
    def subband_beams(self) -> Tensor | None:
        """(trials, subbands, antennas)."""
        return None if self.subband_covariance is None else self.subband_spectrum[1][..., 0]

    def by_subband(self, subbands: int) -> tuple[Tensor, Tensor]:
        """Beams and covariances, with those of the whole band in each if it has no others."""
        own = self.subband_covariance
        covariance = self.covariance[:, None] if own is None else own
        beams = self.subband_spectrum[1][..., 0]
        return beams.expand(-1, subbands, -1), covariance.expand(-1, subbands, -1, -1)

    @property
    def beam(self) -> Tensor:
        """The unit principal eigenvector w: (trials, antennas)."""
        return self.spectrum[1][..., 0]

    def beams(self, layers: int) -> Tensor:
        """Orthonormal beams for several layers, strongest first: (trials, antennas, layers)."""
        if not 1 <= layers <= self.covariance.shape[-1]:
            raise InputError(f"layers must be from 1 to {self.covariance.shape[-1]}, not {layers}")
        return self.spectrum[1][..., :layers]

    def describe(self) -> str:
        codes = (
            [Status.SOLVED] * len(self.covariance) if self.status is None else self.status.tolist()
        )
        text = ", ".join(f"{n} {Status(code).name.lower()}" for code, n in Counter(codes).items())
        if self.predicted_precision is not None:
            text += f", predicted precision {self.predicted_precision.nanmean():.3f}"
        if self.precision_bound is not None:
            text += f", 90% bound {self.precision_bound.nanmean():.3f}"
        return text

    def __repr__(self) -> str:
        return f"<Estimate {tuple(self.covariance.shape)}: {self.describe()}>"

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are set."""
        return {name: value for name, value in vars(self).items() if torch.is_tensor(value)}


def _spectrum(covariance: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = eigh_descending(covariance.reshape(-1, *covariance.shape[-2:]))
    return values.reshape(covariance.shape[:-1]), vectors.reshape(covariance.shape)


@dataclass(frozen=True)
class Abilities:
    """What an estimator or a pilot design may declare, as attributes of these names."""

    takes_higher_ranks: bool = False  # else reports of rank 2 and up are skipped and counted
    takes_top_index: bool = True  # likewise for a CQI index whose interval is open above
    predicts: bool = False  # its estimate moves on in a round without a report
    window_rounds: int | None = None  # it keeps only so many reports, so it can run for ever
    history_use: Literal["any", "prior", "trace_bound", "none"] = "any"
    adapts_pilots: bool = True  # a design's pilots depend on the estimate
    takes_subbands: bool = False  # else its UEs report on the whole band
    takes_subband_ranks: bool = False  # else subband reports of rank 2 and up are skipped
    models_averaging: bool = False  # else `ue_averaging` gets a warning

    @classmethod
    def of(cls, part: object) -> Self:
        """Of a class or an instance."""
        names = (item.name for item in fields(cls))
        return cls(**{name: getattr(part, name) for name in names if hasattr(part, name)})


class Estimator(Protocol):
    """Built once per batch of trials, then updated once per round. See also `Abilities`.

    Beside `update` it may define the class method `estimate_log(context, reports)`, which takes
    a whole log at once. That gives the last estimate and the status of each trial and round, or
    None to have the rounds taken one by one.
    """

    def __init__(self, context: Context) -> None: ...

    def update(self, report: Report) -> Estimate: ...


class PilotDesign(Protocol):
    """Built once per batch of trials. Returns (trials, antennas, ports), at any scale."""

    def __init__(self, context: Context) -> None: ...

    def next_pilot(self, estimate: Estimate, report: Report) -> Tensor: ...
