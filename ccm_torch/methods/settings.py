"""What a base station knows before the first report."""

from dataclasses import dataclass
from os import PathLike
from typing import Literal, TypedDict

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ANTENNAS, MAX_UE_ANTENNAS
from ccm_torch.core.options import Options, option
from ccm_torch.nr.panel import MAX_RANK


@dataclass(frozen=True, kw_only=True)
class MethodSettings(Options):
    """Settings that estimators and pilot designs may read. None tells them about the channel."""

    panel: str | None = option(
        None, str, "dual-polarised panel as COLUMNSxROWS (default: 8x2 for 32 antennas)"
    )
    port_layout: str | None = option(
        None, str, "Type I layout of the ports as N1xN2 (default: the squarest, 2x2 for 8 ports)"
    )
    ue_antennas: int | None = option(
        None,
        int,
        "UE antennas (default: 2 for a model, all rows of a channel file, unknown for a log)",
        low=1,
        high=MAX_UE_ANTENNAS,
    )
    cqi_step_db: float | None = option(
        None, float, "the UE rounds its CQI to this step", low=0, high=20
    )
    ceq_db: float | None = option(
        None, float, "channel-estimate quality: total signal over total error", low=-60, high=300
    )
    snr_db: float | None = option(
        None, float, "fixed noise floor under the fixed pilot power", low=-60, high=300
    )
    cqi_table: int | None = option(
        None, int, "CQIs are 4-bit indices of this table of TS 38.214", low=1, high=3
    )
    max_rank: int | None = option(
        None, int, "the highest rank that the UE may report (default: 1)", low=1, high=MAX_RANK
    )
    codebook_mode: int = option(1, int, "the Type I codebook mode", low=1, high=2)
    seed: int = option(0, int, "seed of every random draw", low=0, high=2**63 - 1)

    trace_bound: float | None = option(
        None, float, "the paper's b, in the units of the CQI (default: 1)", low=1e-100, high=1e100
    )
    known_trace: bool = option(False, bool, "impose tr C = b rather than tr C ≤ b")
    regularisation: float = option(0.1, float, "the paper's λ, for b = 1", low=1e-6, high=1e6)
    codeword: str = option(
        "mixture", str, "Table I strategy for m′", choices=("mixture", "random", "reuse")
    )
    mixture_threshold_db: float = option(
        -20.0, float, "the mixture strategy's ε", low=-300, high=300
    )
    spectrum: str = option("equal", str, "Table I strategy for σ", choices=("equal", "sampled"))
    rotation: str = option(
        "designed", str, "Table I strategy for X in cutting-plane", choices=("designed", "random")
    )

    chains: int = option(12, int, "Markov chains per trial in posterior", low=4, high=1024)
    best_sector: bool = option(
        True, bool, "a first pilot that is one of the sectors was chosen as the user's best"
    )
    site: str | None = option(None, str, "constants from `ccm fit` for posterior and tracker")

    cell_users: int | None = option(
        None, int, "this many consecutive trials share a cell", low=1, high=MAX_ANTENNAS
    )
    shared_pilots: bool = option(False, bool, "send one pilot per round to the whole cell")
    shared_design: str = option(
        "joint",
        str,
        "that pilot: from all users' estimates, for each user in turn, or random",
        choices=("joint", "turns", "random"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cqi_table and self.cqi_step_db:
            raise InputError("cqi_table and cqi_step_db both round the CQI; give one of them")

    @property
    def declares_noise(self) -> bool:
        rounded = bool(self.cqi_step_db or self.cqi_table)
        return rounded or self.ceq_db is not None or self.snr_db is not None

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


class MethodKeywords(TypedDict, total=False):
    """`MethodSettings` as keyword arguments, for editors. A test keeps the two in step."""

    panel: str | None
    port_layout: str | None
    ue_antennas: int | None
    cqi_step_db: float | None
    ceq_db: float | None
    snr_db: float | None
    cqi_table: int | None
    max_rank: int | None
    codebook_mode: int
    seed: int
    trace_bound: float | None
    known_trace: bool
    regularisation: float
    codeword: Literal["mixture", "random", "reuse"]
    mixture_threshold_db: float
    spectrum: Literal["equal", "sampled"]
    rotation: Literal["designed", "random"]
    chains: int
    best_sector: bool
    site: str | PathLike[str] | None
    cell_users: int | None
    shared_pilots: bool
    shared_design: Literal["joint", "turns", "random"]
