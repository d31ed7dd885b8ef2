"""What the commands that give results share: exit statuses, warnings and JSON."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

import mrr_jax as mrr

# Exit statuses, which scripts rely on.
CRASHED = 1
BAD_INPUT = 2  # as click gives for a wrong flag
NO_RESULT = 3  # the input was good, but a fit did not converge or a bound was not found
INTERRUPTED = 130  # as shells give after Ctrl-C

level_option = click.option("--level", type=float, default=0.95, show_default=True, help="The intervals' coverage.")


def json_value(value: Any) -> Any:
    """A value for strict JSON: NaN is null, and an infinite number is "inf" or "-inf"."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def section_text(**parts: Any) -> str:
    """Lines or a table as a summary shows them: wrapped, aligned, and without control characters."""
    from mrr_jax.support.display import Section  # noqa: PLC0415 - help must not wait for pandas

    return Section(**parts).text()


@contextmanager
def silenced_fit_warnings() -> Iterator[None]:
    """For a step whose warnings the command shows in another way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mrr.FitWarning)
        yield


@contextmanager
def echoed_warnings() -> Iterator[None]:
    """Print the block's warnings on stderr, without a line of source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mrr.FitWarning)
        warnings.simplefilter("always", mrr.DataWarning)
        yield
    for warning in caught:
        click.echo(section_text(lines=(f"Warning: {warning.message}",)), err=True)
