"""An error's offer of options, as a command to paste."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mrr_jax.errors import Offer
from mrr_jax.support.pasting import command_line, flag_of, typed_words


def _without(arguments: Sequence[str], changed: Mapping[str, Any]) -> list[str]:
    """The arguments, but for the flags that are about to be written anew."""
    takes_value = {flag_of(name): value is not True for name, value in changed.items()}
    kept = []
    words = iter(arguments)
    for word in words:
        flag, sign, _ = word.partition("=")
        if flag not in takes_value:
            kept.append(word)
        elif takes_value[flag] and not sign:
            next(words, None)
    return kept


def _command(arguments: Sequence[str], changed: Mapping[str, Any]) -> str:
    end = arguments.index("--") if "--" in arguments else len(arguments)  # No flag may follow "--".
    added = [word for name, value in changed.items() for word in typed_words(name, value)]
    line = command_line(["mrr-jax", *_without(arguments[:end], changed), *added, *arguments[end:]])
    return "".join(char if char.isprintable() else "?" for char in line)


def with_commands(offer: Offer, arguments: Sequence[str]) -> str:
    """The message, ending with the command that was typed and the options that it lacked."""
    return offer.followed_by(_command(arguments, changed) for changed in offer.choices)
