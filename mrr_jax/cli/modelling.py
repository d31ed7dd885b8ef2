"""The options that describe a model and its grid, and their translation into the library's arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.computing import device_option

_PROCESSES = {
    "ar1": ("AR1", "by"),
    "random-walk": ("RandomWalk", "by"),
    "iid": ("IID", "by"),
    "von-bertalanffy": ("VonBertalanffy", "by"),
    "process": ("Process", "mean"),
    "states": ("States", "transitions"),
    "classes": ("Classes", "cuts"),
}
_OPTIONS: list[Callable] = [
    click.option("--survival", default="1", metavar="FORMULA", help="Such as 'mass' or 'time + sex'.  [default: 1]"),
    click.option("--recapture", default="1", metavar="FORMULA", help="[default: 1]"),
    click.option("--recovery", metavar="FORMULA", help="[default: 1 if the data have recoveries]"),
    click.option(
        "--covariate",
        multiple=True,
        metavar="NAME=PROCESS[:BY][;OPTION=VALUE]",
        help=f"How a covariate changes: {', '.join(_PROCESSES)}. Examples: mass=ar1:age_class, 'mass=ar1;log=true', "
        "'mass=process:mass + Time;sd=sex', mass=classes:15,20, 'mass=ar1;initial=none'.  [default: ar1]",
    ),
    click.option("--age-classes", metavar="NAME=AGE,...", help="Where each class starts: lamb=0,yearling=1,adult=2."),
    click.option(
        "--fix",
        multiple=True,
        metavar="NAME=VALUE",
        help="A probability (recapture=1), one at an occasion (recapture@2001=0) or a coefficient (survival:mass=0.2).",
    ),
    click.option(
        "--link",
        multiple=True,
        metavar="NAME=LINK",
        help="logit, probit, cloglog or loglog: survival=probit.",
    ),
    click.option("--correlated", is_flag=True, help="Let the changes in two continuous covariates be correlated."),
    click.option("--mixtures", type=int, default=1, metavar="N", help="Latent classes for the factor 'mixture'."),
    click.option("--method", type=click.Choice(["full", "trinomial"]), default="full", help="[default: full]"),
    click.option("--grid", type=int, metavar="M", help="Points in the grid.  [default: chosen and verified]"),
    click.option("--rule", type=click.Choice(["uniform", "paper", "legendre"]), help="The grid's quadrature rule."),
    click.option("--grid-range", type=(float, float), metavar="LOW HIGH", help="The grid's bounds."),
    device_option,
]


def model_options(command: Callable) -> Callable:
    """Add the options that `build_model` takes."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def cache_option(command: Callable) -> Callable:
    """Keep compiled code on disk unless --no-cache is given."""

    def apply(context: click.Context, parameter: click.Parameter, is_off: bool) -> None:
        if not is_off and not context.resilient_parsing:
            mrr.enable_cache()

    help_text = "Do not read or write the on-disk cache of compiled code."
    return click.option("--no-cache", is_flag=True, expose_value=False, callback=apply, help=help_text)(command)


def _pairs(items: Iterable[str], flag: str, example: str, split: Callable = str.partition) -> dict[str, str]:
    pairs = {}
    for item in items:
        name, sign, value = (part.strip() for part in split(item, "="))
        if not (name and sign and value) or name in pairs:
            problem = f"names '{name}' twice" if name in pairs else f"cannot be '{item}'"
            raise mrr.ModelError(f"{flag} {problem}. Write it as {flag} {example}.")
        pairs[name] = value
    return pairs


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise mrr.ModelError(f"{flag} needs a number, not '{text}'.") from None


def parse_process(text: str) -> Any:
    """A process from text such as "ar1:age_class;log=true"."""
    head, *more = text.split(";")
    kind, _, argument = (part.strip() for part in head.partition(":"))
    spellings = {name.replace("-", ""): name for name in _PROCESSES} | {"rw": "random-walk"}
    if (name := spellings.get(kind.lower().replace("-", "").replace("_", ""))) is None:
        raise mrr.ModelError(f"There is no process '{kind}'. The choices are: {', '.join(_PROCESSES)}.")
    process, first = getattr(mrr, _PROCESSES[name][0]), _PROCESSES[name][1]
    words = {"true": True, "false": False, "none": None}
    options: dict[str, Any] = {
        key: words.get(value.lower(), value)
        for key, value in _pairs(more, "--covariate", "'mass=ar1;log=true'").items()
    }
    if first == "cuts":
        options[first] = [_number(cut, "classes:") for cut in argument.split(",")]
    elif argument:
        options[first] = argument
    known = [field.name for field in fields(process)]
    for key in options.keys() - known:
        raise mrr.ModelError(f"The process '{name}' has no option '{key}'. It has: {', '.join(known)}.")
    return process(**options)


def build_model(options: dict[str, Any]) -> tuple[mrr.Model, dict[str, Any]]:
    """Take the model's options out of `options`. Returns the model and the arguments of its `fit`."""
    fixed: dict[str, Any] = {}
    for name, value in _pairs(options.pop("fix"), "--fix", "recapture@2001=0", str.rpartition).items():
        rate, _, occasion = name.partition("@") if ":" not in name.partition("@")[0] else (name, "", "")
        if rate in fixed and not (occasion and isinstance(fixed[rate], dict)):
            raise mrr.ModelError(f"--fix gives {rate} both for all occasions and for one. Choose one way.")
        number = _number(value, "--fix")
        fixed[rate] = {**fixed.get(rate, {}), occasion: number} if occasion else number
    classes = (options.pop("age_classes") or "").split(",")
    ages = _pairs(filter(None, classes), "--age-classes", "lamb=0,adult=2", str.rpartition)
    model = mrr.Model(
        **{name: options.pop(name) for name in ("survival", "recapture", "recovery", "correlated", "mixtures")},
        covariates={
            name: parse_process(x) for name, x in _pairs(options.pop("covariate"), "--covariate", "mass=ar1").items()
        },
        age_classes={name: _number(age, "--age-classes") for name, age in ages.items()},
        fixed=fixed,
        links=_pairs(options.pop("link"), "--link", "survival=probit"),
    )
    points, rule, bounds = (options.pop(name) for name in ("grid", "rule", "grid_range"))
    if points is None and (rule or bounds):
        raise mrr.ModelError("--rule and --grid-range describe a grid of your own. Give its size too: --grid 50.")
    grid = None if points is None else mrr.Grid(points, rule=rule or "uniform", range=bounds)
    return model, {"grid": grid, "method": options.pop("method")}
