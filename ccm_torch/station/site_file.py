"""A site's fitted constants, as `ccm fit` writes them."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.text import read_toml
from ccm_torch.methods.site import Site
from ccm_torch.station import migrations


@dataclass(frozen=True)
class SiteFile:
    site: Site
    digest: str = ""  # of its numbers, for a curve's fingerprint
    warnings: tuple[str, ...] = ()


def read_site(name: str | Path | None) -> SiteFile:
    """Without a `name`, the defaults."""
    if not name:
        return SiteFile(Site())
    tables = read_toml(Path(name).expanduser())
    current, warnings = migrations.without_retired_keys(tables, str(name))
    try:
        site = Site.of(current)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    text = repr(site) if current else migrations.old_site_text(tables)
    return SiteFile(site, hashlib.sha256(text.encode()).hexdigest(), warnings)
