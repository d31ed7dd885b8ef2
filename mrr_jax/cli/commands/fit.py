"""mrr-jax fit."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.computing import cache_option, precision_option
from mrr_jax.cli.modelling import build_model, model_options
from mrr_jax.cli.outputs import check_outputs, output_options, save_fit, write_report
from mrr_jax.cli.reading import read_data, reading_options
from mrr_jax.cli.results import NO_RESULT, echoed_warnings, json_value
from mrr_jax.cli.sampling import bayes_options, posterior_as_json, sample, sampling_settings


def _coefficients(result: mrr.Fit) -> dict[str, dict[str, Any]]:
    """As the summary has them: without an estimate where the data determine none, and with the reason."""
    table = next(
        section.table for section in result.summary(all_rows=True).sections if section.heading == "Coefficients"
    )
    assert table is not None
    coefficients = {}
    for row in table.to_dict("records"):
        coefficients[row["coefficient"]] = {"estimate": json_value(row["estimate"]), "se": json_value(row["se"])}
        if row.get("note"):
            coefficients[row["coefficient"]]["note"] = row["note"]
    return coefficients


def _grid(result: mrr.Fit) -> dict[str, Any] | None:
    """`Fit.grid` as plain values."""
    if isinstance(result.grid, dict):
        return {name: asdict(grid) for name, grid in result.grid.items()}
    return None if result.grid is None else asdict(result.grid)


def _as_json(result: mrr.Fit) -> dict[str, Any]:
    return {
        "loglik": json_value(result.loglik),
        "n_params": result.n_params,
        "aic": json_value(result.aic),
        "aicc": json_value(result.aicc),
        "converged": result.converged,
        "grid": _grid(result),
        "grid_error": json_value(result.grid_error),
        "warnings": list(result.warnings),
        "params": _coefficients(result),
        "random_sd": {name: json_value(sd) for name, sd in result.random_sd.items()},
        **({"edf": result.edf.to_dict()} if len(result.edf) else {}),
    }


@click.command(short_help="Fit a model to capture data.")
@click.argument("file")
@model_options
@precision_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the summary.")
@click.option("--all-rows", is_flag=True, help="Print long tables whole, with every year and site.")
@output_options
@bayes_options
@cache_option
@reading_options
def fit(
    file: str, as_json: bool, all_rows: bool, save: str | None, report: str | None, overwrite: bool, **options: Any
) -> None:
    """Fit a model to the capture data in FILE, and print its summary.

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """
    check_outputs(file, save, report, overwrite)
    sampling = sampling_settings(options)
    model, arguments = build_model(options)
    arguments["precision"] = options.pop("precision")
    data = read_data(file, options)
    with echoed_warnings():
        result = model.fit(data, **arguments)
        save_fit(result, save, overwrite)  # before any printing, which a closed pipe would end
    if not as_json:
        click.echo(str(result.summary(all_rows=all_rows)))
    write_report(result, report, overwrite)
    posterior = None if sampling is None else sample(result, sampling)
    if as_json:
        more = {} if posterior is None else {"posterior": posterior_as_json(posterior)}
        click.echo(json.dumps(_as_json(result) | more, indent=2))
    elif posterior is not None:
        click.echo(f"\n{posterior}")
    if not result.converged:
        raise SystemExit(NO_RESULT)
