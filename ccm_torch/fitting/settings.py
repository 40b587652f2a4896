"""The flags of `ccm fit`, beside those that describe the channels and the reports."""

from dataclasses import dataclass

from ccm_torch.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Fit(Options):
    out: str = option("site.toml", str, "where the constants are written")
    search: bool = option(
        True, bool, "also search the prior's constants, which takes most of the time"
    )
    device: str = option("auto", str, "auto, cpu, cuda or cuda:N")
    workers: int | None = option(
        None, int, "processes (default: one per core, or per GPU)", low=1, high=4096
    )
