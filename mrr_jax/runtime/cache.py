"""The on-disk cache of compiled code."""

from __future__ import annotations

import os
import secrets
import stat
import warnings
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

MOST_BYTES = 500 * 2**20
_SUFFIX = ".mrr-xla"
_directory: Path | None = None  # set by `enable_cache`


def default_directory() -> Path:
    """The folder named by MRR_JAX_CACHE_DIR, or else this user's usual place for caches."""
    return Path(os.environ.get("MRR_JAX_CACHE_DIR") or user_cache_path("mrr_jax", appauthor=False))


def _is_private(path: Path) -> bool:
    status = path.stat()
    if not hasattr(os, "getuid"):  # Windows, where these bits say nothing
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def enable_cache(directory: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled code on disk, so that later processes start faster. Call it before the first fit.

    The cache holds at most 500 MB, and drops what was used least recently. Whoever can write to it can run code
    as you, so it is made private, and a folder that others can write to is not used.

    Returns:
        The folder; or None, with a warning, if it cannot be used.
    """
    global _directory
    path = Path(directory or default_directory()).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        problem = "" if _is_private(path) else "other users can write to it (chmod 700 mends that)"
    except OSError as error:
        problem = str(error)
    if problem:
        warnings.warn(f"Compiled code is not kept in {path}: {problem}.", stacklevel=2)
        return None
    _directory = path.resolve()
    return path


def directory_in_use() -> Path | None:
    """The folder that `enable_cache` accepted, if any."""
    return _directory


def sizes(directory: Path) -> list[int]:
    """The bytes of each entry in a folder, which need not exist."""
    by_entry = []
    for path in directory.glob("*" + _SUFFIX):
        with suppress(OSError):
            by_entry.append(path.stat().st_size)
    return by_entry


def fetch(name: str) -> bytes | None:
    """What was kept under this name, if anything."""
    if _directory is None:
        return None
    path = _directory / (name + _SUFFIX)
    with suppress(OSError):
        if _is_private(path):
            path.touch()  # an entry's time is that of its last use
            return path.read_bytes()
    return None


def _drop_least_recently_used(directory: Path) -> None:
    statuses = {path: path.stat() for path in directory.glob("*" + _SUFFIX)}
    total = 0
    for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime_ns):
        total += statuses[path].st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def keep(name: str, content: bytes) -> None:
    """Keep an entry, and drop the least recently used beyond the size limit. A full disk only loses the entry."""
    directory = _directory
    if directory is None:
        return
    # A half-written file has the suffix too, so that it counts towards the limit and is dropped in time.
    # `tempfile` is no use here: on Windows it tries name after name in a folder that it may not write to.
    draft = directory / (secrets.token_hex(8) + _SUFFIX)
    with suppress(OSError):
        try:
            draft.touch(mode=0o600, exist_ok=False)
            draft.write_bytes(content)
            draft.replace(directory / (name + _SUFFIX))  # Windows refuses while another process reads the entry
        finally:
            draft.unlink(missing_ok=True)
    with suppress(OSError):
        _drop_least_recently_used(directory)
