"""mrr-jax compare."""

from __future__ import annotations

import shlex
import warnings
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.model_sets import read_models
from mrr_jax.cli.modelling import ModelToFit
from mrr_jax.cli.reading import read_data, reading_options
from mrr_jax.cli.results import NO_RESULT, echoed_warnings, level_option, silenced_fit_warnings
from mrr_jax.cli.tables import format_options, print_table
from mrr_jax.cli.values import split_parameter, variables
from mrr_jax.errors import suggestion


def _chosen(available: dict[str, Any], names: tuple[str, str] | None) -> dict[str, Any]:
    for name in set(names or ()) - set(available):
        raise mrr.ModelError(f"--test names '{name}', which is no model. {suggestion(name, available)}")
    return {name: available[name] for name in names or available}


def _fitted(models: dict[str, ModelToFit], data: mrr.Histories) -> dict[str, mrr.Fit]:
    fits: dict[str, mrr.Fit] = {}
    for name, (model, arguments) in models.items():
        # The comparison warns of a failure or a rough grid itself, and names the model.
        with silenced_fit_warnings():
            try:
                fits[name] = model.fit(data, **arguments)
            except (mrr.DataError, mrr.ModelError) as error:
                raise type(error)(f"In the model '{name}': {error}") from None
            if fits[name].converged:  # so that a set that cannot be compared is not fitted to its end
                mrr.compare({key: fits[key] for key in (next(iter(fits)), name)})
    return fits


def _all_at_maximum(fits: dict[str, mrr.Fit]) -> bool:
    """Whether every fit converged, and none is beaten by a model nested in it. The warnings were shown before."""
    with silenced_fit_warnings():
        return bool(mrr.compare(fits)["converged"].all())


def _prediction(text: str) -> tuple[str, dict[str, Any]]:
    """The parameter and the variables in the text of --average."""
    try:
        words = tuple(shlex.split(text))
    except ValueError as error:
        raise mrr.ModelError(f"--average cannot be read: {error}.") from None
    parameter, words = split_parameter(words)
    return parameter, variables(words, ("criterion", "c_hat", "level", "at"))


def _fits(files: tuple[str, ...], test: tuple[str, str] | None, options: dict[str, Any]) -> dict[str, mrr.Fit]:
    """Fit a set of models to data, or load saved fits. A test needs only the two that it names."""
    if len(files) == 2 and not files[0].lower().endswith(".json"):
        models = _chosen(read_models(files[1]), test)
        return _fitted(models, read_data(files[0], options))
    if len(files) < 2 or any(options.values()):
        raise click.UsageError("Give a data file and a .toml file; or saved fits, without reading options.")
    return {file: mrr.load(file) for file in _chosen(dict.fromkeys(files), test)}


@click.command(short_help="Rank, test or average several models.")
@click.argument("files", nargs=-1, required=True, metavar="DATA MODELS.TOML | FIT.JSON...")
@click.option(
    "--criterion",
    type=click.Choice(["aic", "aicc", "qaicc", "bic"], case_sensitive=False),
    help="What to rank and weigh by.  [default: aic; qaicc with --c-hat]",
)
@click.option("--c-hat", type=click.FloatRange(min=1), help="The variance inflation factor.")
@click.option("--test", nargs=2, metavar="SIMPLE FULL", help="Print a likelihood-ratio test instead.")
@click.option("--average", metavar="'PARAMETER NAME=VALUES...'", help="Print averaged predictions instead.")
@level_option
@format_options
@device_option
@cache_option
@reading_options
def compare(
    files: tuple[str, ...],
    criterion: str | None,
    c_hat: float | None,
    test: tuple[str, str] | None,
    average: str | None,
    level: float,
    form: str | None,
    **options: Any,
) -> None:
    """Fit the models in MODELS.TOML to DATA and rank them; or rank fits that were saved.

    The file has a [table] per model. Options above the first table apply to all of them.

    \b
        covariates = {mass = "ar1"}
        [constant]
        [heavy]
        survival = "mass"

    Exits with 2 for bad input or fits that cannot be compared, and with 3 if any fit did not converge or
    fits worse than a model nested in it.
    """
    if test and average is not None:
        raise click.UsageError("Choose --test or --average, not both.")
    if criterion and (criterion == "qaicc") != (c_hat is not None):
        raise click.UsageError("--criterion qaicc needs --c-hat, and no other criterion uses it.")
    parameter, values = _prediction(average or "")
    fits = _fits(files, test, options)
    with echoed_warnings():
        for name, fit in fits.items():
            for caution in fit.warnings:
                warnings.warn(f"'{name}': {caution}", mrr.FitWarning, stacklevel=1)
        if test:
            table = mrr.likelihood_ratio(fits[test[0]], fits[test[1]], c_hat=c_hat).to_frame().T
            table = table.astype({"df": int})
        elif average is not None:
            arguments: dict[str, Any] = {"criterion": criterion, "c_hat": c_hat, "level": level}
            table = mrr.model_average(fits, parameter, **arguments, **values)
        else:
            table = mrr.compare(fits, criterion=criterion, c_hat=c_hat)
    if test or average is not None:
        print_table(table, form)
    elif form:
        print_table(table.reset_index(), form)
    else:
        click.echo(str(table))
    if not _all_at_maximum(fits):
        raise SystemExit(NO_RESULT)
