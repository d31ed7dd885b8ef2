"""The options of the Bayesian cross-check."""

from __future__ import annotations

import json
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.results import silenced_fit_warnings
from mrr_jax.support.extras import install_command
from mrr_jax.support.sizes import MOST_DRAWS

_PREFIX = "bayes_"


def bayes_options(command: Callable) -> Callable:
    """Add --bayes and its settings."""
    options = [
        click.option("--bayes", is_flag=True, help="Sample the posterior, and set it beside the estimates."),
        click.option(
            "--bayes-method",
            type=click.Choice(["grid", "impute"]),
            help="Integrate unmeasured values out (grid, the default) or sample them.",
        ),
        click.option(
            "--bayes-draws", type=click.IntRange(10, MOST_DRAWS), metavar="N", help="Draws per chain (default 1000)."
        ),
        click.option("--bayes-seed", type=click.IntRange(0), metavar="N", help="The seed (default 0)."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def sampling_settings(options: dict[str, Any]) -> dict[str, Any] | None:
    """Take the keywords for `Fit.sample` out of the options, and check them; None without --bayes."""
    given = {name: options.pop(_PREFIX + name) for name in ("method", "draws", "seed")}
    given = {name: value for name, value in given.items() if value is not None}
    if not options.pop("bayes"):
        if given:
            raise mrr.ModelError(f"--bayes-{next(iter(given))} has no effect without --bayes. Add --bayes.")
        return None
    if not all(map(find_spec, ("numpyro", "arviz"))):
        raise mrr.ModelError(f"--bayes needs numpyro and arviz. Install them: {install_command('bayes')}")
    return {"seed": 0, **given}


def sample(fit: mrr.Fit, settings: dict[str, Any]) -> mrr.Posterior:
    """The posterior, with its warnings on stderr."""
    with silenced_fit_warnings():  # the posterior holds them all
        posterior = fit.sample(**settings)
    for warning in posterior.warnings:
        click.echo(f"Warning: {warning}", err=True)
    return posterior


def posterior_as_json(posterior: mrr.Posterior) -> dict[str, Any]:
    """The summary and the cross-check by coefficient, with null for NaN."""
    table = posterior.summary().join(posterior.cross_check()[["shift", "sd_ratio", "disagrees", "note"]])
    rows = json.loads(json.dumps(table.to_dict("index")), parse_constant=lambda _: None)
    facts = {"method": posterior.method, "divergences": posterior.divergences}
    return facts | {"warnings": list(posterior.warnings), "params": rows}
