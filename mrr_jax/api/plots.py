"""The options of a fit's `plot` methods, and the tables behind their figures. `report.figures` draws them.

New axes are made last, so that a refused request leaves no empty figure.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrr_jax.analysis.predict.delta_method import coefficient_table
from mrr_jax.analysis.predict.new_data import crossed
from mrr_jax.analysis.predict.typical_growth import Curve, typical_curves
from mrr_jax.api import checks, unseen
from mrr_jax.api.options import as_list, generator, whole_number
from mrr_jax.api.requirements import require_continuous_covariate
from mrr_jax.data.histories import Histories
from mrr_jax.errors import DataError, ModelError, listing, suggestion
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.design_data import last_alive
from mrr_jax.model.parameters import Covariate
from mrr_jax.model.variables import Index
from mrr_jax.report import style
from mrr_jax.support.from_r import int_if_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESIDUALS_AGAINST = ("time", "age", "normal")
# The curves are sampled from this many times as many animals: those with the most measurements.
_CANDIDATES_PER_CURVE = 5


def _chosen(covariates: Sequence[Covariate], name: str | None) -> Covariate | None:
    """The named covariate, or else the first, if any."""
    if name is None:
        return next(iter(covariates), None)
    by_name = {covariate.name: covariate for covariate in covariates}
    if not isinstance(name, str) or name not in by_name:
        raise ModelError(f"This picture cannot show the covariate {name!r}. {suggestion(name, by_name)}")
    return by_name[name]


def _stamped_if_failed(ax: Axes, estimate: Estimate) -> Axes:
    if estimate.problem:
        style.stamp(ax, "NOT CONVERGED")
    return ax


def estimates(
    bound: BoundModel,
    estimate: Estimate,
    parameter: str | Sequence[str],
    x: str | None,
    values: dict[str, Any],
    level: float,
    ax: Axes | None,
) -> Axes:
    """The figure of `Fit.plot`."""
    from mrr_jax.report.figures.estimates import plot  # noqa: PLC0415 - loads matplotlib

    names: list[Any] = list(parameter) if isinstance(parameter, list | tuple) else [parameter]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"Name a parameter, or a list of them, such as 'survival', not {parameter!r}.")
    return _stamped_if_failed(plot(bound, estimate, names, x, crossed(values), level, ax), estimate)


def growth(
    bound: BoundModel,
    estimate: Estimate,
    name: str | None,
    seed: int | np.random.Generator | None,
    replicates: int,
    ax: Axes | None,
) -> Axes:
    """The figure of `Fit.plot_growth`."""
    from mrr_jax.report.figures import checks as figures  # noqa: PLC0415 - loads matplotlib

    covariate = _chosen(bound.continuous, name)
    table = checks.growth_check(bound, estimate, seed, replicates)
    assert covariate is not None  # or the check would have refused
    ax = style.axes(ax)
    figures.growth(ax, table, bound.data, covariate.name)
    return _stamped_if_failed(ax, estimate)


def residuals(bound: BoundModel, estimate: Estimate, name: str | None, x: str, ax: Axes | None) -> Axes:
    """The figure of `Fit.plot_residuals`."""
    from mrr_jax.report.figures import checks as figures  # noqa: PLC0415 - loads matplotlib

    if x not in _RESIDUALS_AGAINST:
        raise ModelError(f"Residuals cannot be drawn against {x!r}. {suggestion(x, _RESIDUALS_AGAINST)}")
    covariate = _chosen(bound.continuous, name)
    table = unseen.residuals(bound, estimate)
    assert covariate is not None  # or there would be no residuals
    ax = style.axes(ax)
    figures.residuals(ax, table, bound.data, covariate.name, x)
    return _stamped_if_failed(ax, estimate)


def _check_have_se(coefficients: Sequence[str], se: pd.Series) -> None:
    with_se = se.dropna().index
    for name in coefficients:
        if name not in with_se:
            raise ModelError(f"No coefficient {name!r} has a standard error. {suggestion(name, with_se)}")


def convergence(
    bound: BoundModel,
    estimate: Estimate,
    m: Iterable[int] | None,
    table: pd.DataFrame | None,
    coefficients: Sequence[str] | None,
    ax: Axes | None,
) -> Axes:
    """The figure of `Fit.plot_convergence`."""
    from mrr_jax.report.figures import checks as figures  # noqa: PLC0415 - loads matplotlib

    se = coefficient_table(bound, estimate)["se"]
    if isinstance(coefficients, str):
        coefficients = [coefficients]
    if coefficients is not None:
        _check_have_se(coefficients, se)
    if table is None:
        table = checks.convergence(bound, estimate, m)
    elif m is not None or not isinstance(table, pd.DataFrame) or {"loglik", *se.index} - set(table):
        raise ModelError("table= takes what this fit's convergence() returned, and replaces m=.")
    table = table[~table.index.duplicated()]
    if table["loglik"].count() < 2:
        raise ModelError("This picture needs fits that converged on two or more grids: m=[20, 50, 100].")
    ax = style.axes(ax)
    figures.convergence(ax, table, se, coefficients)
    return _stamped_if_failed(ax, estimate)


def _row_of(data: Histories, animal_id: Any) -> int:
    """The first row whose id reads the same, as 7 and "7" do; or else is equal, as 7 and 7.0 are."""
    ids = data.ids.tolist()
    rows = [row for row, label in enumerate(ids) if str(label) in (str(animal_id), str(int_if_whole(animal_id)))]
    rows = rows or [row for row, label in enumerate(ids) if np.array_equal(label, animal_id)]
    if not rows:
        raise DataError(f"No animal has the id {animal_id!r}. The ids are {listing(data.ids)}.")
    return rows[0]


def animal(
    bound: BoundModel, estimate: Estimate, animal_id: Any, name: str | None, level: float, ax: Axes | None
) -> Axes:
    """The figure of `Fit.plot_animal`."""
    from mrr_jax.report.figures.animal import plot  # noqa: PLC0415 - loads matplotlib

    data = bound.data
    covariate = _chosen(bound.covariates, name)
    row = _row_of(data, animal_id)
    n_occasions = data.n_occasions - data.first[row]  # any further rows are of other animals with the same id
    imputed = unseen.imputed(bound, estimate, level, data.ids[row]).head(n_occasions)
    ax = style.axes(ax)
    plot(ax, data, row, imputed, covariate, level)
    return _stamped_if_failed(ax, estimate)


def _rows_to_draw(
    data: Histories, name: str, animals: Iterable[Any] | None, n: int, seed: int | np.random.Generator | None
) -> Index:
    """Those of these animals, or else a sample of the rows that were measured most often."""
    n = whole_number(n, "n=")
    random = generator(seed)
    if animals is not None:
        rows = [_row_of(data, animal_id) for animal_id in as_list(animals, "animals")]
        if not rows:
            raise ModelError("animals= is empty. Give at least one id, or leave it out for a sample.")
        return np.array(list(dict.fromkeys(rows)))
    n_measured = (~np.isnan(data.covariates[name])).sum(axis=1)
    most_first = np.lexsort([random.random(len(n_measured)), -n_measured])
    n_candidates = max(n, min(_CANDIDATES_PER_CURVE * n, (n_measured > 1).sum()))
    return np.sort(random.permutation(most_first[:n_candidates])[:n])


def curves(
    bound: BoundModel,
    estimate: Estimate,
    name: str | None,
    animals: Iterable[Any] | None,
    n: int,
    seed: int | np.random.Generator | None,
    ax: Axes | None,
) -> Axes:
    """The figure of `Fit.plot_curves`."""
    from mrr_jax.report.figures import growth_curves as figure  # noqa: PLC0415 - loads matplotlib

    require_continuous_covariate(bound, "growth curves")
    covariate = _chosen(bound.continuous, name)
    assert covariate is not None
    chosen = bound.data.subset(_rows_to_draw(bound.data, covariate.name, animals, n, seed))
    variables = bound.variables(chosen)
    fitted = np.full(chosen.codes.shape, np.nan)
    is_marked = np.arange(chosen.n_occasions) >= chosen.first[:, None]
    fitted[is_marked] = unseen.imputed(bound, estimate, level=0.95, subset=chosen)[f"{covariate.name}_mean"]
    drawn = []
    for row, last in enumerate(last_alive(chosen.codes, chosen.last)):
        alive = slice(chosen.first[row], last + 1)
        curve = Curve(str(chosen.ids[row]), variables.elapsed[alive] - variables.born[row], fitted[row, alive])
        drawn.append(figure.Animal(curve, chosen.covariates[covariate.name][row, alive]))
    typical = typical_curves(bound, estimate, covariate)
    ax = style.axes(ax)
    figure.plot(ax, drawn, typical, covariate.name, has_ages=bool(bound.data.initial_age.any()))
    return _stamped_if_failed(ax, estimate)
