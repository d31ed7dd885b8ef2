"""Write a file whole or not at all, and never over one of another kind."""

from __future__ import annotations

import errno
import json
import os
import re
import secrets
import shutil
import time
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mrr_jax.errors import DataError

FilePath = str | os.PathLike[str]

_HEAD_BYTES = 1024  # enough for a file's opening words, however they are indented
# Seconds. Windows cannot replace an open file, and a virus scanner or a sync client opens each new one for a moment.
_PAUSES = (0.05, 0.2, 0.5)


class FileKind(NamedTuple):
    """A kind of file that the package writes: what a message calls it, and how to know one by its content."""

    name: str
    describes: Callable[[Path], bool]


def head(path: Path) -> str:
    """The start of a file, as text."""
    with path.open("rb") as file:
        content = file.read(_HEAD_BYTES)
    return content.decode(json.detect_encoding(content), errors="replace")


def _is_saved_fit(path: Path) -> bool:
    return re.match(r'\s*\{\s*"format"\s*:\s*"mrr_jax fit"', head(path)) is not None


def _is_report(path: Path) -> bool:
    return head(path).startswith("<!DOCTYPE html>") and b"This page was written with mrr_jax" in path.read_bytes()


SAVED_FIT = FileKind("a saved fit", _is_saved_fit)
REPORT = FileKind("a report of mrr_jax", _is_report)


def check_replaceable(path: FilePath, kind: FileKind, overwrite: bool, remedy: str = "pass overwrite=True") -> None:
    """Raise if writing this kind of file would destroy something else, unless the user said to `overwrite`."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the name of a file to write, not {type(path).__name__}.")
    if overwrite not in (True, False):
        raise DataError(f"overwrite= must be True or False, not {overwrite!r}.")
    target = Path(path).expanduser()
    if overwrite or not target.is_file() or target.stat().st_size == 0:
        return
    with suppress(OSError):  # a file that cannot be read may hold anything
        if kind.describes(target):
            return
    raise DataError(
        f"{os.fspath(path)} exists and is not {kind.name}, so it was left as it is. "
        f"Choose another name, or {remedy} to replace it."
    )


def _folded(name: str) -> str:
    """A name without what Windows or macOS ignores: letter case, how accents are stored, and final dots."""
    return unicodedata.normalize("NFD", name).casefold().rstrip(". ")


def is_same_file(first: FilePath, second: FilePath) -> bool:
    """Whether two names lead to one file. If neither exists yet, whether they would on any usual system."""
    one, other = (Path(os.path.realpath(os.path.expanduser(path))) for path in (first, second))
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    if os.path.exists(one) or os.path.exists(other):
        return False
    return _folded(one.name) == _folded(other.name) and (one == other or is_same_file(one.parent, other.parent))


def _draft_in(folder: Path) -> Path:
    return folder / f".mrr-jax-{secrets.token_hex(8)}.tmp"


def can_write_in(folder: Path) -> bool:
    """Whether a file can be made there. It is tried, since on Windows `os.access` allows every folder."""
    draft = _draft_in(folder)
    try:
        draft.touch(exist_ok=False)
    except OSError:
        return False
    with suppress(OSError):
        draft.unlink()
    return True


def _replace(draft: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    try:
        return os.replace(draft, target)
    except PermissionError:
        raise OSError(errno.EACCES, "The file cannot be replaced. If another program has it open, close it") from None


def write_whole(path: FilePath, text: str) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves what was there before."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = _draft_in(target.parent)
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EINVAL, "Cannot write to a folder or device; name a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "The file is read-only")
        try:
            with draft.open("x", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            _replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
