"""mrr-jax fit."""

from __future__ import annotations

import json
import math
import warnings
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.modelling import build_model, cache_option, model_options
from mrr_jax.cli.outputs import check_outputs, output_options, write_outputs
from mrr_jax.cli.reading import read_data, reading_options

NOT_CONVERGED = 3


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _as_json(result: mrr.Fit) -> dict[str, Any]:
    se = result.se
    return {
        "loglik": _finite(result.loglik),
        "n_params": result.n_params,
        "aic": _finite(result.aic),
        "converged": result.converged,
        "grid_error": _finite(result.grid_error),
        "warnings": list(result.warnings),
        "params": {
            name: {"estimate": value, "se": _finite(se[name])} for name, value in result.params.items()
        },
    }


@click.command()
@click.argument("file")
@model_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the summary.")
@output_options
@cache_option
@reading_options
def fit(file: str, as_json: bool, save: str | None, report: str | None, **options: Any) -> None:
    """Fit a model to the capture data in FILE, and print its summary.

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """
    check_outputs(file, save, report)
    model, how = build_model(options)
    data = read_data(file, options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mrr.FitWarning)
        result = model.fit(data, **how)
    for warning in caught:
        click.echo(f"Warning: {warning.message}", err=True)
    click.echo(json.dumps(_as_json(result), indent=2) if as_json else str(result.summary()))
    write_outputs(result, save, report)
    if not result.converged:
        raise SystemExit(NOT_CONVERGED)
