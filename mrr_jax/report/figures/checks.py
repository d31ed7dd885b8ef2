"""The growth check, the residuals, and convergence as the grid is refined."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from scipy import special

from mrr_jax.analysis.diagnostics.growth import ages
from mrr_jax.data.histories import Histories
from mrr_jax.errors import DataError, ModelError
from mrr_jax.report import style
from mrr_jax.report.figures.scales import Scale

_MOST_DOTS = 6000  # more are slow to draw, and only hide each other
_EXTREMES = 20  # the dots at each end that are never thinned out
_MANY_DOTS = 2000  # from here on they are drawn smaller
_MOST_AGES = 40  # more are rounded down to whole units
_FEWEST_FOR_MEDIAN = 10  # measurements at one age. With fewer, its band is nearly as wide as the data
_FEWEST_FOR_TAILS = 20  # with fewer, not even one lies beyond a 5% quantile, and the three bands run together
_HALF_WIDTH = 0.3  # of the band at a lone age, in steps between ages
_NEGLIGIBLE = 1e-4  # a change that is smaller cannot be told from where the search happened to stop
_Z = 1.96  # 95% of a standard normal lies within this


def _cloud(ax: Axes, x: np.ndarray, y: np.ndarray, spread: float) -> Any:
    """Small dots, spread sideways so as not to pile up. Of very many, a sample that keeps the extremes."""
    random = np.random.default_rng(0)
    shown = np.argsort(y)
    if len(shown) > _MOST_DOTS:
        middle = random.choice(shown[_EXTREMES:-_EXTREMES], _MOST_DOTS - 2 * _EXTREMES, replace=False)
        shown = np.concatenate([shown[:_EXTREMES], shown[-_EXTREMES:], middle])
    jittered = x[shown] + spread * random.uniform(-1, 1, len(shown))
    size = 2.5 if len(shown) > _MANY_DOTS else 4
    ax.plot(jittered, y[shown], ".", color=style.GREY, ms=size, alpha=0.4, mew=0, rasterized=True, zorder=1)
    return Line2D([], [], marker=".", color=style.GREY, markersize=3, linestyle="")  # darker, for the legend


def _quantile(ax: Axes, rows: pd.DataFrame, is_median: bool, step: float) -> tuple[Any, Any]:
    """One quantile by age. Returns what stands for it in the data, and in the simulations."""
    simulated = style.series(0).colour
    observed = style.series(1).colour
    by_age = rows
    if len(rows) == 1:  # a line or band through one age has no width
        by_age = pd.concat([rows.assign(age=rows["age"] + side * _HALF_WIDTH * step) for side in (-1, 1)])
    age = by_age["age"]
    band = ax.fill_between(age, by_age["lower"], by_age["upper"], color=simulated, alpha=style.BAND_ALPHA, lw=0)
    (line,) = ax.plot(age, by_age["simulated"], "-" if is_median else "--", color=simulated)
    fill = observed if is_median else "white"
    (marks,) = ax.plot(rows["age"], rows["observed"], "o", color=observed, markersize=4, mfc=fill, mew=1)
    return marks, (band, line)


def growth(ax: Axes, table: pd.DataFrame, data: Histories, name: str) -> None:
    """Measured values by age; and where they are enough, their quantiles over those of simulated data."""
    table = table[table["covariate"] == name]
    measured = ~np.isnan(data.covariates[name])
    values = data.covariates[name][measured]
    scale = Scale(table["age"].unique().tolist())
    groups = np.sort(scale.labels)  # the age at which each starts
    age = groups[np.searchsorted(groups, ages(data)[measured], side="right") - 1]
    is_sparse = np.isin(age, table["age"][table["n"] < _FEWEST_FOR_TAILS])
    dots = _cloud(ax, age[~is_sparse], values[~is_sparse], 0.2 * scale.step)
    _cloud(ax, age[is_sparse], values[is_sparse], 0.2 * scale.step)  # apart, so that none is thinned out
    tails = " and ".join(f"{quantile:.0%}" for quantile in table["quantile"].unique() if quantile != 0.5)
    in_data = {}
    in_model = {}
    for quantile, rows in table.groupby("quantile"):
        is_median = quantile == 0.5
        enough = rows[rows["n"] >= (_FEWEST_FOR_MEDIAN if is_median else _FEWEST_FOR_TAILS)]
        if len(enough):
            label = "median" if is_median else tails
            in_data[f"data: {label}"], in_model[f"model: {label}"] = _quantile(ax, enough, is_median, scale.step)
    scale.mark(ax, "age")
    ax.set_ylabel(style.literal(name))
    title = "Bands hold 95% of simulations from the model." if in_model else ""
    if is_sparse.any():
        title += f" A median needs {_FEWEST_FOR_MEDIAN} measurements at an age; {tails} need {_FEWEST_FOR_TAILS}."
    entries = [(handle, label) for drawn in (in_data, in_model) for label, handle in reversed(drawn.items())]
    style.legend(ax, [*entries, (dots, "a measurement")], title.strip())


def _residuals_by(ax: Axes, x: pd.Series, residuals: pd.Series, scale: Scale, name: str) -> None:
    """Residuals by occasion or age, with the mean of each and the interval that it has under the model."""
    places = scale(x)
    dots = _cloud(ax, places, residuals.to_numpy(), 0.25 * scale.step)
    groups = residuals.groupby(places).agg(["mean", "size"])
    ax.axhline(0, color="black", linewidth=0.8)
    for height in (-_Z, _Z):
        limits = ax.axhline(height, color="black", linewidth=0.8, linestyle=":")
    reach = _Z / np.sqrt(groups["size"])
    means = ax.errorbar(groups.index, groups["mean"], reach, fmt="o", color=style.COLOURS[1], markersize=4)
    scale.mark(ax, name)
    style.legend(ax, [(dots, "residual"), (means, "mean, 95% interval"), (limits, "95% limits")])


def _residuals_normal(ax: Axes, residuals: pd.Series) -> None:
    """The sorted residuals against a standard normal's, in the band of each order statistic."""
    n = len(residuals)
    rank = np.arange(1, n + 1)
    if n > _MOST_DOTS:  # equally spaced along the axis, which keeps every one in the tails
        rank = np.unique(np.ceil(n * special.ndtr(np.linspace(-6, 6, _MOST_DOTS))).astype(int))
    # Of n uniform values, the one of rank r is Beta(r, n + 1 - r).
    low, middle, high = (special.ndtri(special.betaincinv(rank, n + 1 - rank, p)) for p in (0.025, 0.5, 0.975))
    band = ax.fill_between(middle, low, high, color=style.COLOURS[0], alpha=style.BAND_ALPHA, lw=0)
    (line,) = ax.plot(middle, middle, color=style.COLOURS[0], linewidth=1)
    (dots,) = ax.plot(middle, np.sort(residuals)[rank - 1], ".", color="black", markersize=3, rasterized=True)
    ax.set_xlabel("Standard normal quantile")
    style.legend(ax, [(dots, "residual"), ((band, line), "expected, 95% band")])


def _ages_of(table: pd.DataFrame, data: Histories) -> pd.Series:
    """The age of the animal in each row of a table with `id` and `time`."""
    age_by_occasion = ages(data)
    ids, first_row, id_of_row = np.unique(data.ids.astype(str), return_index=True, return_inverse=True)
    age_at_start = age_by_occasion[:, 0]
    if (age_at_start != age_at_start[first_row][id_of_row]).any():
        raise DataError("Animals of different ages share an id. Give each its own, or use x='time'.")
    rows = first_row[np.searchsorted(ids, table["id"].to_numpy().astype(str))]
    occasions = pd.Index(data.times).get_indexer(table["time"])
    age = pd.Series(age_by_occasion[rows, occasions])
    return age if age.nunique() <= _MOST_AGES else age // 1


def residuals(ax: Axes, table: pd.DataFrame, data: Histories, name: str, x: str) -> None:
    """One covariate's residuals by "time" or "age", or against "normal" quantiles."""
    table = table[table["covariate"] == name].dropna(subset="residual")
    if table.empty:
        raise ModelError(f"There is no residual of '{name}' to draw: no measured value has a known forecast.")
    if x == "normal":
        _residuals_normal(ax, table["residual"])
    elif x == "time":
        _residuals_by(ax, table["time"], table["residual"], Scale(data.times.tolist()), x)
    else:
        age = _ages_of(table, data)
        _residuals_by(ax, age, table["residual"], Scale(age.unique().tolist()), x)
    ax.set_ylabel(style.literal(f"Residual of {name}"))


def _subject(coefficient: str) -> str:
    """The probability or covariate that a coefficient is about: "mass" for "mass.sd:Intercept"."""
    parameter, _, _ = coefficient.partition(":")
    subject, _, _ = parameter.partition(".")
    return subject


def _changes_in_se(changes: pd.DataFrame, se: pd.Series, coefficients: Sequence[str] | None) -> dict[str, pd.Series]:
    """By label: each chosen coefficient's change, or else the largest of each probability and covariate."""
    if coefficients is not None:
        return {name: changes[name] / se[name] for name in coefficients}
    return {
        f"{subject}, largest": (changes[group.index] / group).max(axis=1)
        for subject, group in se.dropna().groupby(_subject, sort=False)
    }


def convergence(ax: Axes, table: pd.DataFrame, se: pd.Series, coefficients: Sequence[str] | None) -> None:
    """How far each refit is from that on the finest grid. Coefficients are in standard errors."""
    table = table.sort_index()
    finest = table.dropna(subset="loglik").index[-1]
    changes = (table.drop(index=finest) - table.loc[finest]).abs()
    lines = {"log-likelihood": changes["loglik"]} | _changes_in_se(changes, se, coefficients)
    looks = [style.Look("black", "*", "-"), *map(style.series, range(len(lines) - 1))]
    entries = []
    for (label, line), look in zip(lines.items(), looks, strict=True):
        (handle,) = ax.plot(line.index, line, color=look.colour, marker=look.marker, linestyle=look.dash, markersize=5)
        entries.append((handle, label))
    ax.set_xscale("log")
    ax.set_xticks(changes.index, [str(m) for m in changes.index])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_yscale("symlog", linthresh=_NEGLIGIBLE, linscale=0.5)
    ax.set_ylim(-0.2 * _NEGLIGIBLE, 3 * max(pd.DataFrame(lines).max().max(), _NEGLIGIBLE))
    ax.set_xlabel("Quadrature points, m")
    ax.set_ylabel(f"Absolute difference from m = {finest}")
    failed = [str(m) for m in table.index[table["loglik"].isna()]]
    remark = f"; no convergence at m = {', '.join(failed)}" if failed else ""
    style.legend(ax, entries, f"Coefficients are in standard errors{remark}")
