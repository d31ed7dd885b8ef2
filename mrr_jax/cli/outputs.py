"""The options that write a fit to files. Their paths are checked before the fit, so that none is wasted."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import click

import mrr_jax as mrr
from mrr_jax.support.files import REPORT, SAVED_FIT, can_write_in, check_replaceable, is_same_file

_SECOND_TABLES = ("animals", "deaths", "occasions", "surveys")  # the reading options that may name a file


def output_options(command: Callable) -> Callable:
    """Add --save, --report and --overwrite."""
    file = click.Path(dir_okay=False, writable=True, readable=False)
    save = click.option(
        "--save", type=file, metavar="FIT.JSON", help="Save the fit, for mrr-jax predict or mrr_jax.load."
    )
    report = click.option(
        "--report", type=file, metavar="OUT.HTML", help="Write a page with the estimates and figures."
    )
    overwrite = click.option(
        "--overwrite", is_flag=True, help="Let --save and --report replace a file that is not an earlier fit or report."
    )
    return save(report(overwrite(command)))


def check_outputs(data: str, save: str | None, report: str | None, overwrite: bool) -> None:
    """Raise if a file could not be written, or would replace the data, the other file or a file of another kind."""
    given = click.get_current_context().params
    tables = {option: given[f"read_{option}"] for option in _SECOND_TABLES}
    taken = {name: f"the file of --{option}" for option, name in tables.items() if name}
    taken[data] = "the data file"
    for flag, name, kind in (("--save", save, SAVED_FIT), ("--report", report, REPORT)):
        if name is None:
            continue
        path = Path(os.path.realpath(Path(name).expanduser()))
        for other, what in taken.items():
            if is_same_file(name, other):
                raise mrr.DataError(f"{flag} {name} would replace {what}. Choose another name.")
        if path.is_dir() or not can_write_in(path.parent):
            raise mrr.DataError(f"{flag} cannot write '{name}'. Name a file in a folder that you can write to.")
        check_replaceable(name, kind, overwrite, remedy="add --overwrite")
        taken[name] = f"the file of {flag}"


def save_fit(fit: mrr.Fit, save: str | None, overwrite: bool) -> None:
    """Save the fit if that was asked for, and say so on stderr. If it fails, the summary goes there instead."""
    if save is None:
        return
    try:
        fit.save(save, overwrite=overwrite)
    except (OSError, ValueError):
        click.echo(str(fit.summary()), err=True)
        raise
    click.echo(f"Saved the fit to {save}", err=True)


def write_report(fit: mrr.Fit, report: str | None, overwrite: bool) -> None:
    """Write the report if that was asked for, and say so on stderr."""
    if report is not None:
        fit.report(report, overwrite=overwrite)
        click.echo(f"Wrote the report to {report}", err=True)
