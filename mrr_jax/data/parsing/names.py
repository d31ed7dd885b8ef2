"""The column names that are recognised without an option."""

from __future__ import annotations

import re
from collections.abc import Iterable

_PATTERNS = {
    "id": r"id|(animal|individual|indiv|ind|bird|fish|tag|ring|band|pit|pittag)(id|no|nr|num|number|code)?",
    "time": r"(capture|sampling|survey|trapping)?"
    r"(occasion|occ|year|yr|session|period)(id|no|number)?|time|survey",
    "date": r"(capture|encounter|sampling|survey|obs|observation|event)?date(time)?",
    "status": r"(capture|encounter)?(status|fate)",
    "history": r"ch|eh|(capture|encounter)?history",
    "count": r"freq|frequency|counts?",
    "birth": r"(birth|hatch)(year|yr|date)?|(year|date)(of)?(birth|born)|born|yob|dob",
    "death": r"death(year|yr|date)?|(recovery|dead)(year|yr|date)|(year|date)(of)?(death|died|dead)|died|dod",
    "initial_age": r"initialage|ageat(marking|ringing|banding|tagging)",
}
_KINDS = {
    "year": r"year|yr",
    "month": r"month|mo|mon",
    "day": r"day|dy",
    "size": r"(body|live)?(mass|weight|wgt|wt|length|len|size|svl|wing|tarsus)"
    r"(length)?(in)?(g|kg|mg|mm|cm|m|grams)?",
    "trait": r"sex|gender|species",
    "remark": r"(notes?|comments?|remarks?)\d*",
    "fate": r"(is|found)?(dead|alive|death|died|recovered|recovery|removed|mortality)",
    "encounter": r"code|event|encounter|encountered|seen|captured|caught|detected|observed|present|outcome",
    "codes": r"|[vxytsc]|occ|occasion|year|yr|session|period|time|visit|survey|"
    r"ch|cap|capture|seen|status|code",
}
_COMPILED = {name: re.compile(pattern) for name, pattern in (_PATTERNS | _KINDS).items()}


def looks_like(kind: str, name: str) -> bool:
    """Whether a name is of a kind, whatever its letter case, spaces and punctuation."""
    return _COMPILED[kind].fullmatch(re.sub(r"[\W_]", "", name.casefold())) is not None


def matching(kind: str, names: Iterable[str]) -> list[str]:
    """The names of a kind."""
    return [name for name in names if looks_like(kind, name)]


def role(name: str) -> str | None:
    """The part that a column of this name plays in the histories, if any."""
    return next((kind for kind in _PATTERNS if looks_like(kind, name)), None)
