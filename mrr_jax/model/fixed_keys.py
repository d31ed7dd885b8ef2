"""Read where `fixed=` sets a probability: at an occasion, at a level of some variable, or at several at once.

A key is held as an occasion's label, such as 2003, or as text, such as "site=C" or "site=C, time=2003". These all
come to the last of those:

    {"site=C, time=2003": 0}    {"site=C": {2003: 0}}    {"site": {"C": {2003: 0}}}    {("site=C", 2003): 0}
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from mrr_jax.errors import ModelError
from mrr_jax.support.from_r import int_if_whole

Conditions = dict[str, Any]  # a level for each of some variables

# A separator counts only before another condition, so that a level may hold a comma.
_BETWEEN = re.compile(r"\s*(?:[,&@]|\sand\s)\s*(?=[\w.]+\s*[=\[])")
_CONDITION = re.compile(r"\s*([^=\[\]]+?)\s*(?:==?\s*(.+?)|\[(.+)\])\s*")


def _named_twice(key: Any) -> ModelError:
    return ModelError(
        f"fixed= has the key {key!r}, which names a variable twice. Give each level an entry of its own, as in "
        "{'site=B': 0, 'site=C, time=2003': 0}."
    )


def conditions_in(key: Any) -> Conditions:
    """The levels that a key names; none if it is only an occasion's label."""
    matches = [_CONDITION.fullmatch(text) for text in _BETWEEN.split(key)] if isinstance(key, str) else []
    pairs = [(match[1], (match[2] or match[3]).strip("'\"")) for match in matches if match]
    if len(dict(pairs)) < len(pairs):
        raise _named_twice(key)
    return dict(pairs)


def _paths(given: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each value of nested dicts, with the keys that lead to it."""
    if not isinstance(given, Mapping):
        yield path, given
        return
    for key, value in given.items():
        yield from _paths(value, (*path, *map(int_if_whole, key if isinstance(key, tuple) else [key])))


def _conditions_along(path: tuple[Any, ...]) -> Conditions:
    """A bare name is a variable if a level follows it. Anything else that is bare is an occasion."""
    conditions: Conditions = {}
    rest = list(path)
    while rest:
        key = rest.pop(0)
        named = conditions_in(key)
        is_name = isinstance(key, str) and not key[:1].isdigit()
        if not named and is_name and rest and not conditions_in(rest[0]):
            named = {key: rest.pop(0)}
        named = named or {"time": key}
        if conditions.keys() & named.keys():
            raise _named_twice(path)
        conditions |= named
    return conditions


def flattened(given: Mapping[Any, Any], probability: str) -> dict[Any, Any]:
    """One probability's entry in `fixed=`, with every key in the form in which it is held."""
    flat: dict[Any, Any] = {}
    for path, value in _paths(given):
        conditions = _conditions_along(path)
        text = ", ".join(f"{name}={level}" for name, level in conditions.items())
        key = conditions["time"] if set(conditions) == {"time"} else text
        if key in flat and flat[key] != value:
            raise ModelError(f"fixed= gives {probability} two values at {key!r}. Keep one.")
        flat[key] = value
    return flat
