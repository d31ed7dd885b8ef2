"""The options of `read` in one checked form, and how a message shows them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mrr_jax.data.coerce import text_of
from mrr_jax.errors import DataError, suggestion
from mrr_jax.support.pasting import command_line, typed_words
from mrr_jax.support.sizes import MAX_OCCASIONS, check_ranges, listed

EVERY_COLUMN = "*"  # as a key of `na_values`
_CHOICES = {
    "layout": ("long", "wide", "live", "ldld", "known-fate"),
    "every": ("year", "month", "week", "day"),
    "unit": ("year", "month", "week", "day"),
    "repeats": ("mean", "first", "last"),
    "after_removal": ("error", "ignore"),
    "unseen_values": ("error", "ignore"),
    "on_invalid": ("error", "drop"),
    "decimal": (".", ","),
}
# The options that are held as a tuple of texts.
_LISTS = (
    "time",
    "history",
    "covariates",
    "known",
    "attributes",
    "factors",
    "ignore",
    "trust",
    "times",
    "unsampled",
    "unsearched",
)
# Those that must be dicts, each with an example.
_DICTS = {"codes": {3: "unseen"}, "groups": {"sex": ["Male", "Female"]}, "keep": {"species": ["vole"]}}
# Those that are held as one text.
_WORDS = ("id", "status", "count", "states", "birth", "death", "census", "date_format", "encoding", "sheet")


class DeclaredMissing(NamedTuple):
    """A column's `na_values`. If they are complete, its other values are real, even -999, and are not questioned."""

    texts: tuple[str, ...]
    is_complete: bool


@dataclass(frozen=True)
class ReadOptions:
    """See `read`. Names, labels and codes are held as text."""

    layout: str | None = None
    id: str | None = None
    time: tuple[str, ...] = ()
    status: str | None = None
    history: tuple[str, ...] = ()
    count: str | None = None
    codes: Mapping[str, str] | None = None
    states: str | None = None
    groups: Mapping[str, tuple[str, ...]] | None = None
    covariates: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    attributes: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    trust: tuple[str, ...] = ()
    keep: Mapping[str, tuple[str, ...]] | None = None
    na_values: tuple[str, ...] | Mapping[str, tuple[str, ...]] | None = None
    times: tuple[str, ...] = ()
    intervals: Any = None
    every: str | None = None
    unit: str | None = None
    census: str | None = None
    date_format: str | None = None
    unsampled: tuple[str, ...] = ()
    unsearched: tuple[str, ...] = ()
    animals: Any = None
    deaths: Any = None
    occasions: Any = None
    surveys: Any = None
    birth: str | None = None
    death: str | None = None
    initial_age: Any = None
    deaths_after_survey: bool = False
    repeats: str = "mean"
    after_removal: str = "error"
    unseen_values: str = "error"
    on_invalid: str = "error"
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # as the user passed them; they overrule a file's own

    def missing(self, column: str) -> DeclaredMissing:
        """What the user calls missing in a column."""
        if isinstance(self.na_values, Mapping):
            named = [values for name, values in self.na_values.items() if among(column, [name])]
            everywhere = self.na_values.get(EVERY_COLUMN, ())
            return DeclaredMissing((*(named[0] if named else ()), *everywhere), is_complete=bool(named))
        return DeclaredMissing(self.na_values or (), is_complete=self.na_values == ())


def among(name: str, names: Iterable[str]) -> bool:
    """Whether an option lists a column, in any letter case."""
    return name.casefold() in map(str.casefold, names)


def _texts(values: Any, name: str) -> tuple[str, ...]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    items = listed(values, name, DataError) if is_many else [values]
    return tuple("" if value is None else text_of(value).strip() for value in items)


def _choice(name: str, value: Any) -> str:
    if str(value).lower() not in _CHOICES[name]:
        raise DataError(f"{name} cannot be {value!r}. {suggestion(value, _CHOICES[name])}")
    return str(value).lower()


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        return _choice(name, value)
    if name in _DICTS and not (isinstance(value, Mapping) and value):
        raise DataError(f"{name} must be a dict, such as {show(name, _DICTS[name])}.")
    if name == "codes":
        return dict(zip(_texts(value.keys(), name), _texts(value.values(), name), strict=True))
    if name in ("groups", "keep", "na_values") and isinstance(value, Mapping):
        return {text_of(key): _texts(labels, name) for key, labels in value.items()}
    if name in (*_LISTS, "na_values"):
        if isinstance(value, Mapping):
            raise DataError(f"{name} must be a list, not a dict.")
        return _texts(value, name)
    return text_of(value) if name in _WORDS else value


def make_options(given: Mapping[str, Any]) -> ReadOptions:
    """Check the options that were given, and fill in the rest."""
    check_ranges(given, DataError)
    checked = {name: _checked(name, value) for name, value in given.items() if value is not None}
    options = ReadOptions(**checked, given=given)
    if len(options.times) > MAX_OCCASIONS:
        raise DataError(
            f"times lists {len(options.times):,} occasions, and the limit is {MAX_OCCASIONS:,}. "
            "Check for a mistyped number."
        )
    if options.census and options.every not in (None, "year"):
        raise DataError(
            f"census is a date in the year, so it cannot go with every={options.every!r}. Give one of them."
        )
    if options.birth and options.initial_age is not None:
        raise DataError("birth and initial_age both set the age at marking. Give one of them.")
    both = [name for name in options.covariates if among(name, options.attributes)]
    if both:
        raise DataError(f"'{both[0]}' is listed in both covariates and attributes. Keep it in one.")
    for name in options.known:
        if among(name, [*options.covariates, *options.attributes, options.states or ""]):
            raise DataError(f"'{name}' is listed in known, and also in covariates, attributes or states. Keep one.")
    return options


def show(name: str, value: Any) -> str:
    """An option as it is written in Python and on the command line: id='tag' (--id tag)."""
    return f"{name}={value!r} ({command_line(typed_words(name, value))})"


def is_named(name: str, options: ReadOptions) -> bool:
    """Whether the user listed this column as data, which stops it being taken for anything else."""
    listed = [*options.covariates, *options.known, *options.attributes, *options.factors, options.states]
    return among(name, filter(None, listed))
