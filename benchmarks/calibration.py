"""How often the 95% intervals that users read hold the truth, by family of model, on simulated data.

python -m benchmarks.calibration --output calibration.jsonl

It prints two Markdown tables: the coverage, and the mean estimates. It exits with 1 if the fits that carry no warning
cover less than 90%, beyond Monte Carlo error. The data come from the tests' own simulator, which shares no code with
the package.
"""

from __future__ import annotations

import argparse
import json
import sys
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import mrr_jax as mrr
from tests.random_studies import schedules
from tests.random_studies.analysis import histories
from tests.random_studies.simulator import MEAN, SD, Population, Protocol, Study, simulate

# The larger goes first, so that the smaller may reuse its compiled code.
SIZES = (500, 60)
LEAST_COVERAGE = 0.9
# The chance that a cell which covers exactly LEAST_COVERAGE is called too low: about two standard errors.
FALSE_ALARM = 0.025
# Replicates by default, for families that take about a tenth of a second a fit, up to a second, and more.
CHEAP = 200
DEAR = 100
DEAREST = 40


class Quantity(NamedTuple):
    """`row` gives the table, of one row, in which a user reads the interval."""

    name: str
    truth: float
    row: Callable[[mrr.Fit], pd.DataFrame]


def predicted(name: str, truth: float, parameter: str, **values) -> Quantity:
    return Quantity(name, truth, lambda fit: fit.predict(parameter, **values))


@lru_cache(maxsize=1)
def _coefficients(fit: mrr.Fit) -> pd.DataFrame:
    return next(section.table for section in fit.summary(all_rows=True).sections if section.heading == "Coefficients")


def coefficient(name: str, truth: float, label: str) -> Quantity:
    def row(fit: mrr.Fit) -> pd.DataFrame:
        table = _coefficients(fit)
        return table[table["coefficient"] == label]

    return Quantity(name, truth, row)


@dataclass(frozen=True)
class Family:
    """A true model, and what is asked of its fits. `recode` turns the simulated records into those fitted."""

    model: mrr.Model
    truth: Population
    quantities: tuple[Quantity, ...]
    replicates: int
    covariates: tuple[str, ...] = ()
    n_occasions: int = 8
    sizes: tuple[int, ...] = SIZES
    options: dict = field(default_factory=dict)
    recode: Callable[[Study], Study] = lambda study: study


BASE = Population(survival=0.7, recapture=0.6, recovery=0.2)
EFFECT = 0.6  # on the logit of survival, of a class or of one sd of a number
WITH_MASS = replace(BASE, mass_survival=EFFECT)
HEAVY = MEAN["mass"] + SD["mass"]
STEP_SD = BASE.step_sd * SD["mass"]
# The log-scale family records exp(mass / LOG_UNIT), whose logarithm follows the normal process.
LOG_UNIT = 10


def _shifted(probability: float, effect: float) -> float:
    return float(special.expit(special.logit(probability) + effect))


RAISED_SURVIVAL = _shifted(BASE.survival, EFFECT)
RECAPTURE = predicted("recapture", BASE.recapture, "recapture")
HEAVY_SURVIVAL = predicted("survival, heavy", RAISED_SURVIVAL, "survival", mass=HEAVY)
MASS_SLOPE = coefficient("slope on mass", EFFECT / SD["mass"], "survival:mass")


def _of_mass(process, replicates: int, **truth: float) -> Family:
    population = replace(WITH_MASS, **truth)
    process_sd = predicted("process sd", population.step_sd * SD["mass"], "mass.sd")
    model = mrr.Model(survival="mass", covariates={"mass": process})
    return Family(model, population, (HEAVY_SURVIVAL, MASS_SLOPE, RECAPTURE, process_sd), replicates, ("mass",))


def _on_log_scale() -> Family:
    quantities = (
        predicted("survival, heavy", RAISED_SURVIVAL, "survival", mass=np.exp(HEAVY / LOG_UNIT)),
        coefficient("slope on log mass", LOG_UNIT * EFFECT / SD["mass"], "survival:log(mass)"),
        predicted("process sd", STEP_SD / LOG_UNIT, "mass.sd"),
    )
    return Family(
        mrr.Model(survival="log(mass)", covariates={"mass": mrr.AR1(log=True)}),
        WITH_MASS,
        quantities,
        DEAR,
        ("mass",),
        recode=lambda study: replace(study, covariates={"mass": np.exp(study.covariates["mass"] / LOG_UNIT)}),
    )


def _of_two(correlation: float) -> Family:
    """The grid is given, since each size of a grid in two dimensions is compiled anew."""
    quantities = (
        predicted("survival, heavy", RAISED_SURVIVAL, "survival", mass=HEAVY, load=MEAN["load"]),
        MASS_SLOPE,
        predicted("correlation", correlation, "correlation") if correlation else RECAPTURE,
    )
    return Family(
        mrr.Model(survival="mass + load", correlated=bool(correlation)),
        replace(WITH_MASS, load_survival=-EFFECT / 2, correlation=correlation),
        quantities,
        DEAREST,
        ("mass", "load"),
        n_occasions=5,
        options={"grid": mrr.Grid(24)},
    )


# Animals are marked at a mass of 20 and grow towards 32.5, while their survival rises from 0.7 to 0.89.
GROWTH_RATE = 0.3
GROWING = Population(
    survival=0.7,
    recapture=0.6,
    mass_survival=0.25,
    memory=np.exp(-GROWTH_RATE),
    asymptote=5,
    step_sd=0.25,
    error_sd=0.25,
)
OWN_SIZES = replace(GROWING, asymptote_animal_sd=1.25, marking_loading=0.6)
OWN_CURVES = replace(OWN_SIZES, rate_animal_sd=0.3, step_sd=0)
OWN = "1 + (1|id)"


def _of_growth(process: mrr.VonBertalanffy, truth: Population, replicates: int) -> Family:
    """Every coefficient of the process that the population has, and survival's slope on the true mass."""
    unit = SD["mass"]
    quantities = [
        coefficient("slope on mass", truth.mass_survival / unit, "survival:mass"),
        coefficient("asymptote", MEAN["mass"] + unit * truth.asymptote, "mass.asymptote:Intercept"),
        coefficient("log rate", np.log(GROWTH_RATE), "mass.rate:Intercept"),
    ]
    sds = {
        "process sd": ("sd", unit * truth.step_sd),
        "error sd": ("error_sd", unit * truth.error_sd),
        "sd at marking": ("initial_sd", unit),
        "sd of asymptotes": ("asymptote.id_sd", unit * truth.asymptote_animal_sd),
        "sd of log rates": ("rate.id_sd", truth.rate_animal_sd),
    }
    for name, (block, sd) in sds.items():
        if sd:
            quantities.append(coefficient(f"log {name}", np.log(sd), f"mass.{block}:Intercept"))
    if truth.marking_loading:
        label = "mass.initial.id_loading:Intercept"
        quantities.append(coefficient("loading at marking", unit * truth.marking_loading, label))
    model = mrr.Model(survival="mass", covariates={"mass": process})
    return Family(model, truth, tuple(quantities), replicates, ("mass",), n_occasions=10, sizes=(300,))


YEAR_SD = 0.5
ANIMAL_SD = 1.0
SHYNESS = -2.5  # on the logit of recapture
BOLD_RECAPTURE = 0.85

FAMILIES = {
    "sex": Family(
        mrr.Model(survival="sex", recovery="1"),
        replace(BASE, male_survival=EFFECT),
        (
            predicted("survival, males", RAISED_SURVIVAL, "survival", sex="M"),
            coefficient("effect of sex", EFFECT, "survival:sex[T.M]"),
            RECAPTURE,
            predicted("recovery", BASE.recovery, "recovery"),
        ),
        CHEAP,
    ),
    "time": Family(
        mrr.Model(survival="time", recapture="time"),
        BASE,
        (
            predicted("survival, year 4", BASE.survival, "survival", time=2004),
            predicted("recapture, year 4", BASE.recapture, "recapture", time=2004),
        ),
        CHEAP,
    ),
    "age_class": Family(
        mrr.Model(survival="age_class", age_classes={"young": 0, "adult": 1}),
        replace(BASE, juvenile_survival=-EFFECT),
        (
            predicted("survival, young", _shifted(BASE.survival, -EFFECT), "survival", age_class="young"),
            coefficient("effect of age", EFFECT, "survival:age_class[T.adult]"),
        ),
        CHEAP,
    ),
    "ar1": _of_mass(mrr.AR1(), CHEAP),
    "random_walk": _of_mass(mrr.RandomWalk(), DEAR, memory=1, step_sd=0.5),
    "von_bertalanffy": _of_mass(mrr.VonBertalanffy(), DEAR, growth=0.4),
    "iid": _of_mass(mrr.IID(), DEAR, memory=0, step_sd=1),
    "process": _of_mass(mrr.Process(), DEAR),
    "log_scale": _on_log_scale(),
    "error": _of_growth(mrr.VonBertalanffy(error="1"), GROWING, DEAR),
    "linked": _of_growth(mrr.VonBertalanffy(asymptote=OWN, initial=OWN, error="1"), OWN_SIZES, DEAR),
    "own_curves": _of_growth(
        mrr.VonBertalanffy(asymptote=OWN, rate=OWN, sd=0, initial=OWN, error="1"), OWN_CURVES, DEAREST
    ),
    "trinomial": Family(
        mrr.Model(survival="mass"),
        replace(WITH_MASS, recovery=0.5),
        (HEAVY_SURVIVAL, MASS_SLOPE, RECAPTURE),
        CHEAP,
        ("mass",),
        options={"method": "trinomial"},
    ),
    "states": Family(
        mrr.Model(survival="site", covariates={"site": mrr.States()}),
        replace(BASE, site_survival=EFFECT),
        (
            predicted("survival in B", RAISED_SURVIVAL, "survival", site="B"),
            coefficient("effect of site", EFFECT, "survival:site[T.B]"),
            Quantity("move from A to B", BASE.moving, lambda fit: fit.predict("site", site="A").query("to == 'B'")),
        ),
        CHEAP,
        ("site",),
    ),
    "two_covariates": _of_two(0.0),
    "correlated": _of_two(0.4),
    "individual_effects": Family(
        mrr.Model(recapture="1 + (1|id)"),
        replace(BASE, recapture_animal_sd=ANIMAL_SD),
        (
            predicted("survival", BASE.survival, "survival"),
            RECAPTURE,
            predicted("sd between animals", ANIMAL_SD, "recapture.id_sd"),
        ),
        DEAR,
    ),
    "year_effects": Family(
        mrr.Model(survival="rain + (1|time)"),
        replace(BASE, rain_survival=EFFECT, survival_year_sd=YEAR_SD),
        (
            predicted("survival, typical year", BASE.survival, "survival", time=None, rain=0.0),
            coefficient("slope on rain", EFFECT, "survival:rain"),
            predicted("sd between years", YEAR_SD, "survival.time_sd"),
        ),
        CHEAP,
    ),
    "mixtures": Family(
        mrr.Model(recapture="mixture", mixtures=2),
        replace(BASE, recapture=BOLD_RECAPTURE, shy_recapture=SHYNESS),
        (
            predicted("survival", BASE.survival, "survival"),
            predicted("recapture, shy class", _shifted(BOLD_RECAPTURE, SHYNESS), "recapture", mixture=1),
            Quantity("share of the shy class", 0.5, lambda fit: fit.predict("mixture").head(1)),
        ),
        DEAR,
    ),
}


def _results(quantities: Iterable[Quantity], fit: mrr.Fit) -> dict[str, dict]:
    """Whether each interval covers, or None if there is none; and the estimates that have one."""
    covers = {}
    estimates = {}
    for quantity in quantities:
        (row,) = quantity.row(fit).to_dict("records")
        covers[quantity.name] = None
        if not np.isnan([row["lower"], row["upper"]]).any():
            covers[quantity.name] = bool(row["lower"] <= quantity.truth <= row["upper"])
            estimates[quantity.name] = row["estimate"]
    return {"covers": covers, "estimates": estimates}


def replicate(name: str, n_animals: int, number: int) -> dict:
    """Simulate and fit one study. A refusal counts as a warning, with no intervals."""
    family = FAMILIES[name]
    random = np.random.default_rng([zlib.crc32(name.encode()), n_animals, number])
    protocol = Protocol(schedules.years(random, family.n_occasions), n_animals, family.covariates)
    data = histories(family.recode(simulate(random, family.truth, protocol)))
    record = {"family": name, "n": n_animals, "replicate": number}
    with warnings.catch_warnings(action="ignore", category=mrr.FitWarning):
        try:
            fit = family.model.fit(data, progress=False, **family.options)
        except (mrr.ModelError, mrr.DataError) as refusal:
            return record | {"warnings": [str(refusal)], "covers": {x.name: None for x in family.quantities}}
        return record | {"warnings": list(fit.warnings)} | _results(family.quantities, fit)


class Share(NamedTuple):
    """So many of so many."""

    count: int
    total: int

    def percent(self) -> str:
        return f"{self.count / self.total:.0%}" if self.total else "-"

    def with_error(self) -> str:
        """The percentage, and its Monte Carlo standard error."""
        if not self.total:
            return "-"
        share = self.count / self.total
        return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / self.total):.1f}"


@dataclass(frozen=True)
class Cell:
    """One quantity at one size. Coverage is among the fits that give an interval."""

    family: str
    quantity: str
    n_animals: int
    coverage: Share
    without_interval: Share
    warned: Share
    unwarned_coverage: Share

    @property
    def is_silently_low(self) -> bool:
        covered, total = self.unwarned_coverage
        return bool(stats.binom.cdf(covered, total, LEAST_COVERAGE) < FALSE_ALARM)


def _coverage(records: list[dict], quantity: str) -> Share:
    answers = [record["covers"][quantity] for record in records]
    return Share(answers.count(True), len(answers) - answers.count(None))


def cells(records: Iterable[dict]) -> list[Cell]:
    """The counts, by family in the order met, then by quantity and size."""
    groups: dict[tuple[str, str], dict[int, list[dict]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        for quantity in record["covers"]:
            groups[record["family"], quantity][record["n"]].append(record)
    found = []
    for (family, quantity), by_size in groups.items():
        for n_animals, fits in sorted(by_size.items()):
            unwarned = [record for record in fits if not record["warnings"]]
            coverage = _coverage(fits, quantity)
            without_interval = Share(len(fits) - coverage.total, len(fits))
            warned = Share(len(fits) - len(unwarned), len(fits))
            found.append(
                Cell(family, quantity, n_animals, coverage, without_interval, warned, _coverage(unwarned, quantity))
            )
    return found


def _columns(cell: Cell | None) -> list[str]:
    if cell is None:
        return ["", "", ""]
    unwarned = cell.unwarned_coverage.percent()
    return [cell.coverage.with_error(), cell.warned.percent(), f"**{unwarned}**" if cell.is_silently_low else unwarned]


def markdown(found: Iterable[Cell]) -> str:
    """The table, with three columns for each size. A coverage that is too low without a warning is in bold."""
    rows: dict[tuple[str, str], dict[int, Cell]] = defaultdict(dict)
    for cell in found:
        rows[cell.family, cell.quantity][cell.n_animals] = cell
    sizes = sorted({size for by_size in rows.values() for size in by_size})
    header = ["Family", "Quantity", *(x for size in sizes for x in (f"{size} animals, %", "Warned", "If not"))]
    lines = [f"| {' | '.join(header)} |", "|---|---|" + "--:|" * (len(header) - 2)]
    for labels, by_size in rows.items():
        columns = [text for size in sizes for text in _columns(by_size.get(size))]
        lines.append(f"| {' | '.join([*labels, *columns])} |")
    return "\n".join(lines)


def recovery(records: Iterable[dict]) -> str:
    """A table of each truth beside the mean of its estimates, with that mean's Monte Carlo error."""
    estimates = defaultdict(list)
    for record in records:
        for quantity, estimate in record.get("estimates", {}).items():
            estimates[record["family"], quantity, record["n"]].append(estimate)
    lines = ["| Family | Quantity | Animals | Fits | Truth | Mean estimate |", "|---|---|--:|--:|--:|--:|"]
    for (family, name, n_animals), values in estimates.items():
        truth = next(quantity.truth for quantity in FAMILIES[family].quantities if quantity.name == name)
        error = f" ± {stats.sem(values):.3f}" if len(values) > 1 else ""
        mean = f"{np.mean(values):.3f}{error}"
        lines.append(f"| {family} | {name} | {n_animals} | {len(values)} | {truth:.3f} | {mean} |")
    return "\n".join(lines)


def run(replicates: Mapping[str, int], sizes: Sequence[int] | None, output: Path) -> list[dict]:
    """The records of so many replicates of each family, at these sizes or else at its own.

    Those in the output are read, and the rest added to it.
    """
    lines = output.read_text(encoding="utf-8").splitlines() if output.exists() else []
    done = {(x["family"], x["n"], x["replicate"]): x for x in map(json.loads, lines)}
    wanted = [
        (name, size, number)
        for name, count in replicates.items()
        for size in sizes or FAMILIES[name].sizes
        for number in range(count)
    ]
    for key in wanted:
        if key not in done:
            done[key] = replicate(*key)
            # One unbuffered write, so that runs of different families can share the file.
            with output.open("ab", buffering=0) as file:
                file.write(json.dumps(done[key]).encode() + b"\n")
    return [done[key] for key in wanted]


def main() -> int:
    """The command."""
    parser = argparse.ArgumentParser(
        "python -m benchmarks.calibration", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--replicates", type=int, help=f"For each cell; by default {DEAREST} to {CHEAP}, by cost.")
    parser.add_argument("--animals", nargs="+", type=int, help="The sizes of the studies; by default each family's.")
    parser.add_argument("--output", type=Path, default=Path("calibration.jsonl"), help="Fits in it are not repeated.")
    arguments = parser.parse_args()
    mrr.enable_cache()
    replicates = {name: arguments.replicates or FAMILIES[name].replicates for name in arguments.families}
    records = run(replicates, arguments.animals, arguments.output)
    found = cells(records)
    print(markdown(found), recovery(records), sep="\n\n")
    return int(any(cell.is_silently_low for cell in found))


if __name__ == "__main__":
    sys.exit(main())
