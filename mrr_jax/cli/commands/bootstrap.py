"""mrr-jax bootstrap."""

from __future__ import annotations

import json
from concurrent.futures import BrokenExecutor
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.results import CRASHED, INTERRUPTED, NO_RESULT, echoed_warnings, json_value, level_option


def _as_json(result: Any, level: float) -> dict[str, Any]:
    table = result.intervals(level=level).to_dict("index")
    return {
        "method": result.method,
        "seed": result.seed,
        "n": len(result.loglik),
        "n_failed": result.n_failed,
        "level": level,
        "warnings": list(result.warnings),
        "params": {name: {key: json_value(value) for key, value in row.items()} for name, row in table.items()},
        "replicates": {name: [json_value(value) for value in values] for name, values in result.params.items()},
    }


@click.command(short_help="Bootstrap a saved fit.")
@click.argument("file")
@click.argument("n", type=int, default=200)
@click.option("--seed", type=int, help="The same seed gives the same replicates.  [default: chosen and printed]")
@click.option(
    "--method",
    type=click.Choice(["parametric", "animals"]),
    help="Simulate from the fit, or draw animals.  [default: parametric; animals for a trinomial fit]",
)
@level_option
@click.option("--workers", type=int, metavar="N", help="Processes to run at once.")
@click.option("--checkpoint", metavar="FILE", help="Keep finished replicates here, and resume from them.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with every replicate.")
@device_option
@cache_option
def bootstrap(file: str, n: int, level: float, as_json: bool, **options: Any) -> None:
    """Bootstrap the fit that `mrr-jax fit --save` wrote to FILE, with N replicates (by default 200).

    Exits with 2 for bad input, with 3 if every replicate failed, and with 130 after Ctrl-C.
    """
    if not 0 < level < 1:
        raise mrr.ModelError(f"--level must be between 0 and 1, such as 0.95, not {level}.")
    fit = mrr.load(file)
    try:
        with echoed_warnings():
            result = fit.bootstrap(n, **options)
    except (KeyboardInterrupt, BrokenExecutor) as error:
        by_user = isinstance(error, KeyboardInterrupt)
        opening = "Interrupted." if by_user else "Error:"
        click.echo(" ".join([opening, *getattr(error, "__notes__", [])]), err=True)
        raise SystemExit(INTERRUPTED if by_user else CRASHED) from None
    click.echo(json.dumps(_as_json(result, level), indent=2) if as_json else str(result.summary(level=level)))
    if result.n_failed == n:
        raise SystemExit(NO_RESULT)
