"""The flags of `ccm fit`, beside those that describe the channels and the reports."""

from dataclasses import dataclass

from ccm_torch.core.errors import InputError
from ccm_torch.core.options import WorkerSettings, option


@dataclass(frozen=True, kw_only=True)
class Fit(WorkerSettings):
    SUBJECT = "fit"

    out: str = option("site.toml", str, "where the constants are written")
    search: bool = option(True, bool, "fit the weights of the prior's hypotheses")
    bound: bool = option(True, bool, "fit a conformal factor on the bound")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.search or self.bound):
            raise InputError("--no-search and --no-bound leave nothing to fit")
