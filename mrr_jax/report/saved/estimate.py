"""An estimate as plain values, and back. All is keyed by name, so the order in `theta` is free to change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mrr_jax.errors import listing
from mrr_jax.inference.estimate import DIRECTIONS, Estimate, Uncertainty
from mrr_jax.inference.few_years import between_occasions
from mrr_jax.model.grid import Grid, Quadrature
from mrr_jax.model.structure import CONSTANTS, Structure


def plain(values: ArrayLike) -> Any:
    """Numbers for strict JSON: NaN is null, and an infinity is "inf" or "-inf". NumPy reads them back."""
    numbers = np.asarray(values, float)
    result = numbers.astype(object)
    result[np.isnan(numbers)], result[numbers == np.inf], result[numbers == -np.inf] = None, "inf", "-inf"
    return result.tolist()


def _names(structure: Structure) -> list[str]:
    """The name of each entry of theta after the constants."""
    names = list(structure.names)
    for block in structure.blocks:
        if block.time_factor:
            names += [f"{block.name}:(1|time)[{label}]" for label in block.time_factor.labels or ()]
    return names


def _own_effects(structure: Structure) -> list[str]:
    return [block.name for block in structure.blocks if "id" in block.random]


def estimate_to_json(structure: Structure, estimate: Estimate) -> dict[str, Any]:
    """The columns of the covariance are in the order of its rows."""
    names, uncertainty = _names(structure), estimate.uncertainty
    assert uncertainty is not None

    def by_name(values: np.ndarray) -> dict[str, Any]:
        return dict(zip(names, plain(values[CONSTANTS:]), strict=True))

    working = by_name(estimate.theta)
    rescaled = structure.scales.moves(structure.size)[CONSTANTS:]
    grids = zip(structure.continuous, estimate.quadrature.grids, strict=True)
    return {
        "loglik": plain(estimate.loglik),
        "problem": estimate.problem,
        "iterations": estimate.iterations,
        "grids": {axis.name: {"m": x.m, "rule": x.rule, "range": x.range} for axis, x in grids},
        "normal_points": dict(zip(_own_effects(structure), estimate.quadrature.normal_points, strict=True)),
        "grid_was_given": estimate.grid_was_given,
        "grid_error": plain(estimate.grid_error),
        "coefficients": by_name(structure.scales.reported(estimate.theta)),
        "working": {name: x for (name, x), moves in zip(working.items(), rescaled, strict=True) if moves},
        "covariance": by_name(uncertainty.covariance[:, CONSTANTS:]),
        "directions": {kind: by_name(getattr(uncertainty, kind)) for kind in DIRECTIONS},
    }


def _rows(saved: Mapping[str, Any], names: list[str]) -> Float[np.ndarray, "coefficients columns"]:
    rows = np.array([saved[name] for name in names], float) if names else np.zeros((0, 0))
    return np.vstack([np.zeros((CONSTANTS, rows.shape[1])), rows])


def estimate_from_json(saved: Mapping[str, Any], structure: Structure) -> Estimate:
    """The inverse of `estimate_to_json`. Raises ValueError unless the names are those of the structure."""
    names = _names(structure)
    coefficients = saved["coefficients"] | (saved["working"] if structure.scales else {})
    if different := sorted(set(names) ^ set(coefficients)):
        raise ValueError(f"its coefficients are not those of its model ({listing(different, 4)})")
    theta = np.array([0, 1, *(coefficients[name] for name in names)], float)
    if not np.isfinite(theta).all():
        raise ValueError("a coefficient is not a finite number")
    reported = np.array([0, 1, *(saved["coefficients"][name] for name in names)], float)
    if not np.allclose(structure.scales.reported(theta), reported, rtol=1e-8, atol=1e-10, equal_nan=True):
        raise ValueError("its coefficients disagree with their working values")
    column = {name: k for k, name in enumerate(saved["covariance"])}
    covariance = _rows(saved["covariance"], names)[:, [column[name] for name in names]]
    uncertainty = Uncertainty(
        covariance=np.hstack([np.zeros((len(theta), CONSTANTS)), covariance]),
        **{kind: _rows(saved["directions"][kind], names) for kind in DIRECTIONS if kind in saved["directions"]},
        between=between_occasions(structure),
    )
    grids = tuple(Grid(**saved["grids"][axis.name]) for axis in structure.continuous)
    return Estimate(
        theta=theta,
        loglik=float(np.array(saved["loglik"], float)),
        problem=str(saved["problem"]),
        iterations=int(saved["iterations"]),
        quadrature=Quadrature(grids, tuple(int(saved["normal_points"][x]) for x in _own_effects(structure))),
        grid_was_given=bool(saved["grid_was_given"]),
        grid_error=float(np.array(saved["grid_error"], float)),
        uncertainty=uncertainty,
    )
