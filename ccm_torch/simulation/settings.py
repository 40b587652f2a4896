"""What decides how one trial is played, beyond what the base station knows."""

from dataclasses import dataclass

from ccm_torch.core.limits import MAX_ROUNDS, MAX_TRIALS
from ccm_torch.core.options import option
from ccm_torch.methods.settings import (
    ArraySettings,
    CellSettings,
    CentreSettings,
    HistorySettings,
    MethodSettings,
    ReportSettings,
    read_by_method,
)
from ccm_torch.nr.panel import MAX_RANK

DEFAULT_ROUNDS = 35


@dataclass(frozen=True, kw_only=True)
class TrialSettings(HistorySettings, MethodSettings):
    SUBJECT = "study"

    rounds: int | None = option(
        None,
        int,
        "feedback rounds (default: 35, or all of a moving file)",
        low=1,
        high=MAX_ROUNDS,
        unset_means=DEFAULT_ROUNDS,
    )
    save_estimates: bool = read_by_method(
        False, bool, "keep each trial's last estimate in trials.npz", subject="output"
    )
    save_log: bool = read_by_method(
        False,
        bool,
        "write each method's pilots and reports to logs/, for `ccm estimate`",
        subject="output",
    )
    type2_beams: int = read_by_method(
        4, int, "beams that the Type II benchmark combines", low=2, high=4, subject="benchmarks"
    )
    etype2_combination: int = read_by_method(
        4,
        int,
        "enhanced Type II's parameter combination: 1 has the fewest bits, and 8 about the most",
        low=1,
        high=8,
        subject="benchmarks",
    )
    benchmark_every: int | None = read_by_method(
        None,
        int,
        "rounds between the reports of type1, type2 and etype2",
        low=1,
        high=MAX_ROUNDS,
        subject="benchmarks",
    )
    ports: int = read_by_method(
        8,
        int,
        "CSI-RS ports, the columns of each pilot",
        low=2,
        high=32,
        subject=ArraySettings.SUBJECT,
    )
    normalisation: str = read_by_method(
        "trace",
        str,
        "the bound b is set from the channel's trace, its Frobenius norm, or a past covariance",
        choices=("trace", "frobenius", "historical"),
        subject=CentreSettings.SUBJECT,
    )
    data_snr_db: float = option(
        20.0,
        float,
        "SNR of the data, which sets CQI indices, ranks, sum rates and throughput",
        low=-100,
        high=100,
        subject=ReportSettings.SUBJECT,
        needs=("cqi_table", "max_rank", "codebook_mode", "cell_users", "subbands", "throughput"),
    )
    cqi_offset_db: float = read_by_method(
        4.0,
        float,
        "how far the UE's CQI thresholds lie over Shannon's",
        low=-30,
        high=30,
        subject=ReportSettings.SUBJECT,
        needs=("cqi_table",),
    )
    cqi_jitter_db: float = read_by_method(
        0.0,
        float,
        "standard deviation of a fresh error on each round's CQIs, of which no method is told",
        low=0,
        high=20,
        subject=ReportSettings.SUBJECT,
    )
    throughput: bool = option(
        False,
        bool,
        "add the bit/s/Hz that link adaptation gets through, net of the pilots",
        subject="throughput",
    )
    max_layers: int = option(
        1,
        int,
        "the most layers that a user is sent",
        low=1,
        high=MAX_RANK,
        subject="throughput",
        needs=("throughput",),
    )
    active_users: int = option(
        1,
        int,
        "users whose pilots the cell pays for",
        low=1,
        high=MAX_TRIALS,
        subject="throughput",
        needs=("throughput",),
    )
    precoder: str = option(
        "rzf",
        str,
        "regularised zero-forcing, or the best signal to leakage and noise",
        choices=("rzf", "slnr"),
        subject=CellSettings.SUBJECT,
        needs=("cell_users",),
    )
