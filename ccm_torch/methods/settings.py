"""What a base station knows before the first report."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_UE_ANTENNAS
from ccm_torch.core.options import Options, option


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
