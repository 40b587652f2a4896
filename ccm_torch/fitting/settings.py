"""The flags of `ccm fit`, beside those that describe the channels and the reports."""

from dataclasses import dataclass

from ccm_torch.core.options import WorkerSettings, option


@dataclass(frozen=True, kw_only=True)
class Fit(WorkerSettings):
    SUBJECT = "fit"

    out: str = option("site.toml", str, "where the constants are written")
    search: bool = option(
        True, bool, "also search the prior's constants, which takes most of the time"
    )
    bound: bool = option(True, bool, "also fit the bound and the prediction to these channels")
