"""Writing a file so that readers see all of it or none."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ccm_torch.core.errors import InputError, RunError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic_write(path: Path, *, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A stream whose content becomes `path` on success.

    Without `overwrite`, a file that another process put there first is left as it is.
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if overwrite:
            partial.replace(path)
        else:
            _publish_once(partial, path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def _publish_once(partial: Path, path: Path) -> None:
    try:
        path.hardlink_to(partial)
    except OSError:
        # Either it exists, or this file system has no hard links.
        if not path.exists():
            partial.replace(path)


def ensure_writable(folder: Path) -> None:
    """Create `folder` and try it out, so that no long work is done in vain."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from error
