"""Dates as days since 1970, in the spellings of field sheets and spreadsheets."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, show

_CLOCK = re.compile(r"(?<=\d)[T ,]+\d{1,2}:\d\d.*$")
_EXCEL_1970 = 25569
_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %b %y", "%d %B %Y", "%d %B %y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_MONTHS = ("%Y %m", "%b %Y", "%B %Y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")


def _parse(texts: Sequence[str], formats: Sequence[str]) -> Float[np.ndarray, " texts"]:
    days = np.full(len(texts), np.nan)
    cells = np.array(texts, dtype=object)
    for pattern in formats:
        todo = np.flatnonzero(np.isnan(days))
        found = pd.DatetimeIndex(pd.to_datetime(cells[todo], format=pattern, errors="coerce")).tz_localize(None)
        if "%y" in pattern:  # Nothing was caught in the future.
            found = found.where(~(found > pd.Timestamp.now()), found - pd.DateOffset(years=100))
        known = (found.year >= 1000) & (found.year <= 9999)
        days[todo[known]] = found[known].to_numpy().astype("datetime64[D]").astype(float)
    return days


def _words(text: str) -> str:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _CLOCK.sub("", text))
    text = re.sub(r"^((?:1[89]|20)\d\d)(\d\d)(\d\d)$", r"\1 \2 \3", text)
    return " ".join(re.findall(r"\d+|[^\W\d_]+", text)).replace("Sept ", "Sep ")


def parse_dates(texts: Sequence[str], what: str, options: Options, log: Log) -> Float[np.ndarray, " texts"]:
    """Each text as a day, or NaN. The order of day and month must be the same throughout."""
    words = [_words(text) for text in texts]
    days = _parse(words, _PLAIN + _MONTHS * (options.every == "month"))
    if options.date_format:
        try:
            given = _parse(texts, [options.date_format])
            given = np.where(np.isnan(given), _parse([_CLOCK.sub("", x) for x in texts], [options.date_format]), given)
        except (ValueError, re.error) as error:
            log.stop(f"date_format cannot be used ({error}). An example is {show('date_format', '%d/%m/%Y')}.")
        return np.where(np.isnan(given), days, given)
    serial = np.array([float(x) if re.fullmatch(r"\d{5}(\.\d+)?", x) else np.nan for x in texts])
    if (serial < 80_000).any():
        log.note(f"Numbers in {what} were read as Excel dates, counted from 1900.")
        days = np.where(serial < 80_000, np.floor(serial) - _EXCEL_1970, days)
    rest = np.flatnonzero(np.isnan(days))
    day_first, month_first = (_parse([words[k] for k in rest], order) for order in (_DAY_FIRST, _MONTH_FIRST))
    only_day = rest[~np.isnan(day_first) & np.isnan(month_first)]
    only_month = rest[np.isnan(day_first) & ~np.isnan(month_first)]
    differ = rest[np.abs(day_first - month_first) > 0]
    if len(only_day) and len(only_month):
        log.stop(
            f"In {what}, {quoted([texts[only_day[0]]])} has the day first and "
            f"{quoted([texts[only_month[0]]])} "
            "the month first. Write all the dates one way."
        )
    if len(differ) and not len(only_day) and not len(only_month):
        text = _CLOCK.sub("", texts[differ[0]])
        mark = re.findall(r"\D+", text)[0]
        year = "%Y" if re.search(r"\d{4}", text) else "%y"
        choices = (show("date_format", mark.join([*order, year])) for order in (["%d", "%m"], ["%m", "%d"]))
        log.stop(f"In {what}, {quoted([text])} could have the day or the month first. Add {' or '.join(choices)}.")
    if len(differ):
        proof, order = (only_day[0], "day") if len(only_day) else (only_month[0], "month")
        log.note(f"Dates in {what} were read with the {order} first, as {quoted([texts[proof]])} requires.")
    days[rest] = month_first if len(only_month) else day_first
    return days


def to_dates(days: Float[np.ndarray, " n"], unit: str = "D") -> Shaped[np.ndarray, " n"]:
    """Days since 1970 as NumPy dates, to the day, the month or the year."""
    return days.astype(np.int64).astype("datetime64[D]").astype(f"datetime64[{unit}]")
