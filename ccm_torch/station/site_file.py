"""A site's fitted constants, as `ccm fit` writes them."""

from pathlib import Path

from ccm_torch.core.errors import InputError
from ccm_torch.files.containers.text import read_toml
from ccm_torch.methods.site import Site


def read_site(path: Path) -> Site:
    tables = read_toml(path.expanduser())
    try:
        return Site.of(tables)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
