"""What a base station knows before the first report, by subject."""

from dataclasses import dataclass
from functools import partial

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ANTENNAS, MAX_DELAY, MAX_SUBBANDS, MAX_UE_ANTENNAS
from ccm_torch.core.options import Options, option
from ccm_torch.nr.panel import ANTENNA_ORDERS, MAX_RANK

MODEL_CARRIER_GHZ = 1.275  # the paper's
WIDEST_DUPLEX = 1.35  # of the carriers of an FDD pair; the widest of NR are about 1.25 apart

read_by_method = partial(option, by_method=True)


@dataclass(frozen=True, kw_only=True)
class ArraySettings(Options):
    SUBJECT = "antennas"

    panel: str | None = option(
        None, str, "dual-polarised panel as COLUMNSxROWS (default: 8x2 for 32 antennas)"
    )
    port_layout: str | None = option(
        None,
        str,
        "the ports' layout in the Type I codebook, as N1xN2 (default: the squarest)",
    )
    ue_antennas: int | None = option(
        None,
        int,
        "UE antennas (default: 2 for a model, all rows of a channel file, unknown for a log)",
        low=1,
        high=MAX_UE_ANTENNAS,
    )


@dataclass(frozen=True, kw_only=True)
class ReportSettings(Options):
    SUBJECT = "reports"

    cqi_step_db: float | None = read_by_method(
        None,
        float,
        "the UE rounds the gain that it reports to this step (default: exact)",
        low=0,
        high=20,
    )
    ceq_db: float | None = read_by_method(
        None,
        float,
        "the UE's channel estimate has an error this far under the signal",
        low=-60,
        high=300,
    )
    snr_db: float | None = read_by_method(
        None, float, "pilot SNR over a fixed noise floor (default: no noise)", low=-60, high=300
    )
    cqi_table: int | None = read_by_method(
        None, int, "CQIs are 4-bit indices of this table of TS 38.214, not gains", low=1, high=3
    )
    max_rank: int | None = read_by_method(
        None, int, "the highest rank that the UE may report (default: 1)", low=1, high=MAX_RANK
    )
    codebook_mode: int = read_by_method(
        1, int, "the Type I codebook mode of TS 38.214, 1 or 2", low=1, high=2
    )
    report_delay: int | None = read_by_method(
        None,
        int,
        "a report answers the pilot of so many rounds before (default: 0, or what fits a log)",
        low=0,
        high=MAX_DELAY,
        unset_means=0,
    )
    ue_averaging: float = read_by_method(
        0.0,
        float,
        "the share of its earlier gains that the UE keeps when it filters in a new pilot's",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cqi_table and self.cqi_step_db:
            raise InputError("cqi_table and cqi_step_db both round the CQI; give one of them")
        if not 0 <= self.ue_averaging < 1:
            raise InputError(f"ue_averaging must be from 0 to under 1, not {self.ue_averaging}")

    @property
    def delay(self) -> int:
        return self.report_delay or 0

    @property
    def declares_noise(self) -> bool:
        rounded = bool(self.cqi_step_db or self.cqi_table)
        return rounded or self.ceq_db is not None or self.snr_db is not None


@dataclass(frozen=True, kw_only=True)
class SubbandSettings(Options):
    SUBJECT = "subbands"

    subbands: int | None = option(
        None,
        int,
        "split the band into so many subbands, each with its own report and beam",
        low=1,
        high=MAX_SUBBANDS,
    )
    subband_reports: bool = option(
        True,
        bool,
        "the UE reports per subband (default), or else on the whole band",
        needs=("subbands",),
    )

    @property
    def reported_subbands(self) -> int | None:
        return self.subbands if self.subband_reports else None


@dataclass(frozen=True, kw_only=True)
class CellSettings(Options):
    SUBJECT = "cells"

    cell_users: int | None = option(
        None,
        int,
        "serve so many consecutive trials at once, as the users of a cell",
        low=1,
        high=MAX_ANTENNAS,
    )
    shared_pilots: bool = read_by_method(False, bool, "send one pilot per round to the whole cell")
    shared_design: str = read_by_method(
        "joint",
        str,
        "a shared pilot is designed for all users, for each in turn, or at random",
        choices=("joint", "turns", "random"),
        needs=("shared_pilots",),
    )

    @property
    def users_per_pilot(self) -> int:
        return self.cell_users or 1 if self.shared_pilots else 1

    def check_cells(self, trials: int, antennas: int) -> None:
        users = self.cell_users
        if self.shared_pilots and not users:
            raise InputError("shared_pilots needs cell_users, the number who share a pilot")
        if users and users > antennas:
            raise InputError(
                f"cell_users is {users}, but {antennas} antennas serve at most {antennas}"
            )
        if users and trials % users:
            raise InputError(f"cell_users is {users}, which does not divide the {trials} trials")


@dataclass(frozen=True, kw_only=True)
class RadioSettings(Options):
    SUBJECT = ArraySettings.SUBJECT

    pilot_limit: str = read_by_method(
        "none",
        str,
        "the radio sends any pilot, the same power from each antenna, or weights of one size",
        choices=("none", "per-antenna", "phase-only"),
    )


@dataclass(frozen=True, kw_only=True)
class CentreSettings(Options):
    SUBJECT = "the cutting-plane method"

    trace_bound: float | None = read_by_method(
        None,
        float,
        "upper bound b on the channel's power tr C, in CQI units "
        "(default: 1, or from the reports with --cqi-table)",
        low=1e-100,
        high=1e100,
    )
    known_trace: bool = read_by_method(
        False, bool, "the channel's power equals that bound, and is not just below it"
    )
    regularisation: float = read_by_method(
        0.1, float, "weight λ of the penalty on tr C, which favours a low rank", low=1e-6, high=1e6
    )


@dataclass(frozen=True, kw_only=True)
class CutSettings(Options):
    SUBJECT = CentreSettings.SUBJECT

    codeword: str = read_by_method(
        "mixture",
        str,
        "the codeword that the estimate should favour behind the next pilot: "
        "random is drawn each round, reuse is the one that it favours behind the last, "
        "and mixture is random until the estimate settles, and then reuse",
        choices=("mixture", "random", "reuse"),
    )
    mixture_threshold_db: float = read_by_method(
        -20.0,
        float,
        "the estimate has settled once a round changes it by less than this",
        low=-300,
        high=300,
    )
    spectrum: str = read_by_method(
        "equal",
        str,
        "the gains that the estimate predicts behind the next pilot are equal, or drawn",
        choices=("equal", "sampled"),
    )
    rotation: str = read_by_method(
        "designed",
        str,
        "designed turns each pilot away from the earlier ones; random does not",
        choices=("designed", "random"),
    )


@dataclass(frozen=True, kw_only=True)
class MethodSettings(
    CutSettings,
    CentreSettings,
    RadioSettings,
    CellSettings,
    SubbandSettings,
    ReportSettings,
    ArraySettings,
):
    """Settings that estimators and pilot designs may read. None tells them about the channel."""

    SUBJECT = "posterior and tracker"

    seed: int = option(0, int, "seed of every random draw", low=0, high=2**63 - 1, subject="study")
    chains: int = read_by_method(
        12,
        int,
        "Monte-Carlo chains per user, but at least two per hypothesis; more give a safer bound",
        low=4,
        high=1024,
    )
    best_sector: bool = read_by_method(
        True, bool, "assume that a first pilot which is a sector beam was the user's best (default)"
    )
    site: str | None = read_by_method(
        None, str, "file of constants that `ccm fit` has fitted to your channels"
    )

    @property
    def chose_sector(self) -> bool:
        """Whether each user's first pilot was picked for that user."""
        return self.best_sector and not self.shared_pilots

    @property
    def declared_rank(self) -> int | None:
        """Of C. Over a band with subbands it exceeds the UE's antennas."""
        return None if self.subbands else self.ue_antennas


@dataclass(frozen=True, kw_only=True)
class HistorySettings(Options):
    """Where the users' past comes from. A method gets the covariances, and never these."""

    SUBJECT = "carriers and histories"

    history: str | None = read_by_method(
        None, str, "file with each trial's past: downlink channels H, or their covariance HᴴH"
    )
    history_variable: str | None = option(
        None, str, "the history file's variable, if several fit", needs=("history",)
    )
    history_axes: str | None = option(
        None,
        str,
        "the history file's axes, from: cell, trial, round, subcarrier, ue, antenna, path, part",
        needs=("history",),
    )
    history_carrier_ghz: float | None = read_by_method(
        None,
        float,
        "carrier of --history; in a study without one, a 38.901 model draws a history there",
        low=0.1,
        high=100,
    )
    carrier_ghz: float | None = option(
        None,
        float,
        f"the downlink's carrier (default for a channel model: {MODEL_CARRIER_GHZ})",
        low=0.1,
        high=100,
        unset_means=MODEL_CARRIER_GHZ,
    )
    antenna_order: str = option(
        "vhp",
        str,
        "order of the antennas in your files, fastest first: vertical, horizontal, polarisation",
        choices=ANTENNA_ORDERS,
        subject=ArraySettings.SUBJECT,
    )

    @property
    def carrier_ratio(self) -> float:
        """The history's carrier over the downlink's."""
        downlink: float = self.value_of("carrier_ghz")
        return (self.history_carrier_ghz or downlink) / downlink
