"""Commands and the options of `read`, as a user would type them on the command line."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any

_ON_WINDOWS = sys.platform == "win32"
# What both cmd.exe and PowerShell pass on as it is. The words of `shlex.quote` may also have a comma or an @.
_PLAIN_ON_WINDOWS = re.compile(r"[\w%+=:./-]+", re.ASCII)


class Placeholder(str):
    """A value that only the user knows. It is shown as a `word` in capitals, while a trial reading uses its text."""

    word: str

    @classmethod
    def of(cls, word: str, stand_in: str) -> Placeholder:
        """A placeholder that is shown as `word`."""
        placeholder = cls(stand_in)
        placeholder.word = word
        return placeholder

    def __repr__(self) -> str:
        return repr(self.word)


def _quoted_for_windows(word: str) -> str:
    """In double quotes, as cmd.exe knows no others. Backslashes count as escapes only before a quote."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'


def command_line(words: Iterable[str]) -> str:
    """The words, quoted for this system's shell."""
    return " ".join(map(_quoted_for_windows if _ON_WINDOWS else shlex.quote, words))


def flag_of(name: str) -> str:
    """The flag for a keyword: --on-invalid for on_invalid."""
    return "--" + name.replace("_", "-")


def _typed(value: Any) -> str:
    if isinstance(value, Placeholder):
        return value.word
    if isinstance(value, Mapping):
        return ",".join(f"{key}={_typed(item)}" for key, item in value.items())
    return ",".join(map(_typed, value)) if isinstance(value, list | tuple) else str(value)


def typed_words(name: str, value: Any) -> list[str]:
    """An option as unquoted words. A dict of lists repeats its flag, since commas part each list's items."""
    flag = flag_of(name)
    if value is True:
        return [flag]
    if isinstance(value, Mapping) and any(isinstance(item, list | tuple) for item in value.values()):
        return [word for key, item in value.items() for word in (flag, _typed({key: item}))]
    return [flag, _typed(value)]
