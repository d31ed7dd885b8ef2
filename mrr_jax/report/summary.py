"""A fit as an ecologist reads it: what to beware of, survival, the data and the model, and the other estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrr_jax.analysis.comparison.criteria import aicc
from mrr_jax.analysis.predict.delta_method import Prediction
from mrr_jax.analysis.predict.new_data import crossed
from mrr_jax.analysis.predict.prediction import predict
from mrr_jax.analysis.predict.process_terms import ProcessTerms
from mrr_jax.data.data_types import IN_WORDS
from mrr_jax.errors import listing
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.likelihood.quadrature import Quadrature
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.parameters import Covariate, Probability
from mrr_jax.model.processes.base import Role
from mrr_jax.model.variables import MIXTURE
from mrr_jax.report import coefficients, folding, growth_wording, wording
from mrr_jax.report.cautions import cautions
from mrr_jax.report.slopes import slope_sections
from mrr_jax.support.display import Section, Summary
from mrr_jax.support.notes import decisions_in

_QUANTILES = (0.1, 0.5, 0.9)
_MOST_ROWS_AT_QUANTILES = 24  # eight classes. More are shown at the mean alone.


def _data_section(model: BoundModel) -> Section:
    data = model.data
    counts = np.abs(data.counts)
    seen = wording.n_live_encounters(data)
    lines = [
        f"{data.n_animals} animals, {data.n_occasions} occasions ({data.times[0]} to {data.times[-1]}), {seen} live "
        f"encounters, {counts @ data.recovered} recovered dead, {counts @ data.removed} removed"
    ]
    if data.unit:
        lines.append(f"Unit of time: {data.unit}")
    for name in model.processes:
        measured = wording.n_measured(data, name)
        missed = seen - measured
        lines.append(f"{name}: recorded at {measured} live encounters, unrecorded at {missed} ({missed / seen:.0%})")
    lines += [f"{trait.name}: {wording.how_many_told(model, trait)}" for trait in model.traits]
    if data.data_type in IN_WORDS:
        lines.append(IN_WORDS[data.data_type])
    return Section("Data", (*lines, *decisions_in(data.notes)))


def _describe_probability(model: BoundModel, probability: Probability) -> str:
    data = model.data
    if wording.is_fixed_throughout(probability):
        clauses = [f"fixed at {probability.fixed[0]:g}"]
    else:
        block = probability.block
        clauses = [f"~ {wording.formula_of(block)}  ({probability.link.name} link)" if block else "not estimated"]
        fixed = wording.fixed_values(data, probability)
        if fixed:
            clauses.append(f"fixed at {listing(fixed)}")
    # At the first occasion there are no marked animals to look for.
    skipped = data.times[1:][~probability.anyone_looked(data)[1:]]
    if len(skipped):
        clauses.append(f"0 for {listing(skipped)}, when nobody looked")
    return f"{probability.name}: {'; '.join(clauses)}"


def _describe_ages(model: BoundModel) -> Iterator[str]:
    age_classes = model.spec.age_classes
    if age_classes:
        yield "age classes: " + ", ".join(f"{name} from {age:g}" for name, age in age_classes.items())
    variables = model.design_data.variables
    calendar = variables.calendar
    if calendar.rule and {"age", "age_class"} & set(model.levels):
        shift = np.ptp(calendar.times - variables.elapsed)
        yield (
            f"ages: for age and age_class, the times of the surveys are rounded to {calendar.rule}, which changes "
            f"an age by at most {shift:.2g}"
        )


def _model_section(model: BoundModel) -> Section:
    lines = [
        _describe_probability(model, probability)
        for name, probability in model.probabilities.items()
        if probability.block or probability.fixed_levels or name in model.spec.fixed
    ]
    for covariate in model.covariates:
        first_value = "modelled" if covariate.initial else "conditioned on"
        lines.append(f"{covariate.name}: {wording.describe_process(covariate)}, {first_value} at marking")
        lines += growth_wording.assumptions(model, covariate)
    for trait in model.traits:
        lines.append(f"{trait.name}: {wording.describe_process(trait)}, fixed for life and summed over where unknown")
    lines += _describe_ages(model)
    if model.method == "trinomial":
        releases = np.abs(model.data.counts) @ model.releases(model.design_data.variables).sum(axis=1)
        lines.append(f"trinomial method: only the next occasion after each of {releases} measured releases is used")
    return Section("Model", tuple(lines))


def _describe_points(model: BoundModel, quadrature: Quadrature) -> Iterator[str]:
    """How the unknown values and the individual effects were integrated out."""
    origin = " (as given)" if quadrature.is_given else ""
    for covariate, grid in zip(model.continuous, quadrature.grids, strict=True):
        if quadrature.is_hermite:
            yield f"integral over {covariate.name}: {grid.m} Gauss-Hermite points that follow each animal{origin}"
            continue
        assert grid.range is not None
        low, high = grid.range
        yield f"grid for {covariate.name}: {grid.m} points from {low:.4g} to {high:.4g}, {grid.rule} rule{origin}"
    if quadrature.horizon:
        yield f"animals are followed for {quadrature.horizon} occasions after they were last seen"
    if quadrature.why_grid:
        yield f"a grid was needed because {quadrature.why_grid}"
    if quadrature.effect_points:
        counts = " x ".join(map(str, quadrature.effect_points))
        formulas = " x ".join(block.name for block in model.with_individual_effects)
        yield f"(1|id): {counts} Gauss-Hermite points, for {formulas}"


def _fit_section(model: BoundModel, estimate: Estimate) -> Section:
    score = estimate.score
    quadrature = estimate.quadrature
    corrected = aicc(model, estimate)
    criteria = f"AIC {score.aic:.3f}" + ("" if np.isnan(corrected) else f", AICc {corrected:.3f}")
    lines = [
        f"log-likelihood {score.loglik:.3f}, {round(score.n_params, 2):g} parameters, {criteria}",
        "NOT CONVERGED" if estimate.problem else f"converged in {estimate.iterations} iterations",
        *_describe_points(model, quadrature),
    ]
    if (quadrature.grids or quadrature.effect_points) and not np.isnan(estimate.quadrature_error):
        lines.append(f"measured quadrature error in the log-likelihood: {estimate.quadrature_error:.1e}")
    for name in model.grouping_variables:
        unit = "occasion" if name == "time" else name
        lines.append(f"(1|{name}): Laplace approximation; intervals use Student's t for what varies only by {unit}")
    return Section("Fit", tuple(lines))


def _typical(model: BoundModel, parameter: str) -> list[str]:
    """The groupings that a table leaves at a typical level, since crossed ones would give too many rows."""
    covariates = [covariate for covariate in model.covariates if covariate.name == parameter]
    blocks = covariates[0].transition.blocks if covariates else [x for x in model.blocks if x.name == parameter]
    names = dict.fromkeys(name for block in blocks for effects in block.groupings for name in effects.variables)
    if any(block.smooths for block in blocks):
        return list(names)
    return [name for name in names if name != "time"] if len(names) > 1 else []


def _by_class(
    model: BoundModel, estimate: Estimate, parameter: str, quantiles: Sequence[float] | None = None
) -> Prediction:
    return predict(model, estimate.theta, parameter, crossed({}), quantiles, _typical(model, parameter))


def _parameter_table(model: BoundModel, estimate: Estimate, parameter: str) -> pd.DataFrame:
    """A parameter by class, over the range of its first measurement if that makes a short table."""
    predicted = _by_class(model, estimate, parameter, _QUANTILES)
    if len(predicted.inputs) > _MOST_ROWS_AT_QUANTILES:
        predicted = _by_class(model, estimate, parameter)
    return predicted.table(estimate)


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One below the other, with their names in a first column."""
    return pd.concat(tables, names=["parameter"]).reset_index(0, allow_duplicates=True)


def _table_section(heading: str, table: pd.DataFrame, *remarks: str) -> Section:
    return Section(heading, tuple(remark for remark in remarks if remark), table)


def _probability_section(model: BoundModel, estimate: Estimate, probability: Probability) -> Section:
    assert probability.block is not None
    table = _parameter_table(model, estimate, probability.name)
    remarks = []
    at_mean = wording.measurements_of(model, probability)
    if at_mean and len(table) > len(_by_class(model, estimate, probability.name).inputs):
        at_quantiles, *at_mean = at_mean
        remarks.append(f"At the 10th, 50th and 90th percentile of {at_quantiles}.")
    if at_mean:
        remarks.append(f"At the mean {' and '.join(at_mean)}.")
    if wording.is_per_unit_of_time(model.data, probability):
        remarks.append(f"Per {wording.unit_of_time(model.data)}.")
    if "id" in probability.block.random:
        remarks.append("For an animal whose own effect is 0.")
    typical = _typical(model, probability.name)
    for name in dict.fromkeys(name for effects in probability.block.groupings for name in effects.variables):
        unit = "occasion" if name == "time" else name
        is_typical = name in typical and name not in table
        remarks.append(
            f"For a typical {unit}." if is_typical else f"Each {unit}'s estimate is shrunk towards the mean."
        )
    return _table_section(f"{probability.name.capitalize()} probability", table, " ".join(remarks))


def _terms_sections(model: BoundModel, estimate: Estimate, covariate: Covariate) -> Iterator[Section]:
    """The process in its own terms, if it has any."""
    terms = ProcessTerms(model, estimate, covariate).tables()
    if not terms:
        return
    remarks = []
    if "eta" in terms:
        remarks.append(f"next = now + eta * (mu - now) + sigma * noise, per {wording.unit_of_time(model.data)}")
    if any("id" in block.random for block in covariate.transition.blocks):
        remarks.append("For an animal whose own effects are 0.")
    groupings = (effects for block in covariate.transition.blocks for effects in block.groupings)
    for name in dict.fromkeys(effects.name for effects in groupings):
        remarks.append(f"For a typical {'occasion' if name == 'time' else name}, whose effects are 0.")
    yield _table_section(f"Process of {growth_wording.modelled(covariate)}", _stacked(terms), *remarks)


def _error_sections(model: BoundModel, estimate: Estimate, covariate: Covariate) -> Iterator[Section]:
    """The sd of measurement error, if it was estimated."""
    for block in covariate.error.blocks if covariate.error else ():
        remark = "The sd of a measurement about the true value"
        remark += ", for an animal whose own effect is 0." if "id" in block.random else "."
        heading = f"Measurement error of {growth_wording.modelled(covariate)}"
        yield _table_section(heading, _parameter_table(model, estimate, block.name), remark)


def _process_sections(model: BoundModel, estimate: Estimate) -> Iterator[Section]:
    for covariate in model.covariates:
        name = covariate.name
        if covariate.process.is_discrete:
            yield _table_section(f"Transitions of {name}", _parameter_table(model, estimate, name))
            continue
        yield from _terms_sections(model, estimate, covariate)
        yield from _error_sections(model, estimate, covariate)
    for trait in model.traits:
        yield _table_section(f"Shares of {trait.name} at marking", _parameter_table(model, estimate, trait.name))


def _loading_sections(model: BoundModel, estimate: Estimate) -> Iterator[Section]:
    """What an individual effect adds to the value at marking."""
    for covariate in model.continuous:
        for shared in (block.shared for block in covariate.blocks if block.shared):
            table = coefficients.determined(model, estimate).reset_index()
            quantity = growth_wording.modelled(covariate)
            remark = (
                f"An animal that is one sd above the mean in {growth_wording.source_of(model, shared)} is expected "
                f"to be this much higher in {quantity} at marking. {covariate.name}.initial_sd is the spread that "
                "is left."
            )
            loading = table[table["coefficient"].isin(shared.loading.names)]
            yield _table_section(f"Loading of the individual effect on {quantity} at marking", loading, remark)


def _heterogeneity_sections(model: BoundModel, estimate: Estimate) -> Iterator[Section]:
    """Latent classes, random effects, and the correlation between two processes."""

    def a_row_each(heading: str, names: list[str], *remarks: str) -> Section:
        tables = {name: _parameter_table(model, estimate, name) for name in names}
        return _table_section(heading, _stacked(tables), *remarks)

    if model.shares:
        yield _table_section("Shares of the latent classes at marking", _parameter_table(model, estimate, MIXTURE))
    sds = growth_wording.effect_sds(model)
    if sds:
        meanings = (f"{name}: {meaning}" for name, meaning in sds.items())
        yield a_row_each("Standard deviations of random effects (on the scale of their formula)", list(sds), *meanings)
    yield from _loading_sections(model, estimate)
    correlations = [block.name for block in model.blocks if block.part.role is Role.CORRELATION]
    if correlations:
        yield a_row_each("Correlations", correlations)


def _smooth_sections(estimate: Estimate) -> Iterator[Section]:
    assert estimate.uncertainty is not None
    smoothness = estimate.uncertainty.smoothness
    if smoothness is not None:
        remarks = (
            "Effective degrees of freedom (edf) count in the AIC. At 1 the curve is a straight line.",
            "The coefficient of a smooth's variable is the curve's overall slope. For the curve, predict or plot it.",
            f"The log-likelihood is given the curves. With their bends integrated out: {estimate.loglik:.3f}.",
        )
        yield Section("Smooths", remarks, pd.DataFrame(smoothness.edf.items(), columns=["smooth", "edf"]))


def _coefficient_section(model: BoundModel, estimate: Estimate) -> Section:
    scales = "Probabilities are on the link scale, standard deviations on the log scale. Intervals are 95%."
    if model.spec.correlated and model.covariates:
        scales += " Correlations are on the inverse tanh scale."
    if any(block.part.link == "odds" for block in model.blocks):
        scales += " Moves are log odds against staying; shares, against the first state, level or class."
    return Section("Coefficients", (scales,), coefficients.determined(model, estimate).reset_index())


def _without_empty_note(section: Section) -> Section:
    """Its table's last column is the note, whatever the user's variables are called."""
    table = section.table
    if table is None or table.columns[-1] != "note" or (table.iloc[:, -1] != "").any():
        return section
    return replace(section, table=table.iloc[:, :-1])


class Parts(NamedTuple):
    """A summary's sections. A report has its figures between the two."""

    overview: list[Section]
    estimates: list[Section]


def parts(model: BoundModel, estimate: Estimate, all_rows: bool) -> Parts:
    """The sections in the order in which they are read. Intervals are at 95%."""

    def shown(fold: Callable[[Section], Section], *sections: Section) -> list[Section]:
        return [_without_empty_note(section if all_rows else fold(section)) for section in sections]

    without_long_terms = partial(folding.without_long_terms, model)
    probabilities = {
        name: _probability_section(model, estimate, probability)
        for name, probability in model.probabilities.items()
        if probability.block
    }
    warnings = cautions(model, estimate)
    overview = [Section("Warnings", warnings)] if warnings else []
    overview += map(_without_empty_note, slope_sections(model, estimate))
    if "survival" in probabilities:
        overview += shown(folding.first_rows, probabilities.pop("survival"))
    overview += [_data_section(model), _model_section(model), _fit_section(model, estimate)]
    estimates = [
        *shown(folding.extremes, *probabilities.values()),
        *_smooth_sections(estimate),
        *shown(folding.first_rows, *_process_sections(model, estimate), *_heterogeneity_sections(model, estimate)),
        *shown(without_long_terms, _coefficient_section(model, estimate)),
    ]
    return Parts(overview, estimates)


def summary(model: BoundModel, estimate: Estimate, all_rows: bool = False) -> Summary:
    """The whole summary. Long tables are folded, unless `all_rows` are asked for."""
    overview, estimates = parts(model, estimate, all_rows)
    return Summary("Mark-recapture-recovery fit", (*overview, *estimates))
