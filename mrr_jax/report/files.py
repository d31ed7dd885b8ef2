"""Write a file whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from pathlib import Path

FilePath = str | os.PathLike[str]


def write_whole(path: FilePath, text: str) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves what was there before."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".mrr-jax-{secrets.token_hex(8)}.tmp")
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
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
