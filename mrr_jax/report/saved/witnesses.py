"""A few values of every parameter, stored at saving and worked out again at loading.

Designs are rebuilt from the model and the data. Names alone would not show that a spline's knots, a scaling,
an age or a link had come out differently, under another release of this package or of a library.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from mrr_jax.model.parameters import Distribution, Probability, Theta
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import MIXTURE
from mrr_jax.report.saved.estimate import plain

_PLACES = 12
_TOLERANCE = 1e-8
Parameter = Probability | Distribution


def _parameters(structure: Structure) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {name: x for name, x in structure.probabilities.items() if x.block}
    for axis in structure.axes:
        found[f"{axis.name}.next"] = axis.transition
        if axis.initial:
            found[f"{axis.name}.initial"] = axis.initial
    return found


def _places(structure: Structure, parameter: Parameter) -> dict[str, Any]:
    """Rows and occasions at which the parameter applies, with a value for whatever may be hidden there."""
    reference = structure.reference
    cells = reference.cells(parameter.timing)
    if isinstance(parameter, Probability):
        cells = cells.where(np.isnan(parameter.fixed_at(reference.variables, cells.animal, cells.t)))
    # Steps of the golden ratio spread over animals and occasions alike, where equal steps can fall in phase.
    cells = cells.where((np.arange(_PLACES) * 0.6180339887 % 1 * len(cells.t)).astype(int))
    hidden = reference.filled.frame(structure.processes, parameter.timing, cells.animal, cells.t)
    if structure.shares:
        hidden[MIXTURE] = np.arange(_PLACES) % structure.spec.mixtures
    return {
        "rows": cells.animal.tolist(),
        "occasions": cells.t.tolist(),
        "hidden": {name: plain(values) for name, values in hidden.items()},
    }


def _values(
    structure: Structure, theta: Theta, parameter: Parameter, places: Mapping[str, Any]
) -> Float[np.ndarray, "quantities places"]:
    """A probability's predictor and value; a normal's mean (from 1) and log sd; or the states' shares."""
    variables = structure.reference.variables
    animal, t = np.array(places["rows"], int), np.array(places["occasions"], int)
    frame = variables.frame(parameter.variables, parameter.timing, animal, t)
    frame |= {name: np.array(values, float) for name, values in places["hidden"].items()}
    if isinstance(parameter, Probability):
        assert parameter.block is not None
        linear = parameter.block.predictor(theta, frame, len(t))
        with np.errstate(over="ignore"):
            return np.array([linear, parameter.link.inverse(linear)])
    predictors = parameter.linear(theta, frame, len(t))
    if parameter.form.moments is None:
        return special.softmax(predictors, axis=0)
    return np.array(parameter.normal(predictors, 1.0, parameter.intervals(variables, t)))


def witnesses(structure: Structure, theta: Theta) -> dict[str, Any]:
    """What `check_witnesses` needs."""
    saved = {}
    for name, parameter in _parameters(structure).items():
        places = _places(structure, parameter)
        saved[name] = places | {"values": plain(_values(structure, theta, parameter, places))}
    return saved


def check_witnesses(saved: Mapping[str, Any], structure: Structure, theta: Theta) -> None:
    """Raise ValueError unless every parameter still has the values that it had."""
    for name, parameter in _parameters(structure).items():
        now, then = _values(structure, theta, parameter, saved[name]), np.array(saved[name]["values"], float)
        if now.shape != then.shape or not np.allclose(now, then, _TOLERANCE, _TOLERANCE, equal_nan=True):
            raise ValueError(f"its model and coefficients no longer give the stored values of {name}")
