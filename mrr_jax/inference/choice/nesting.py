"""Whether one model is a special case of another, judged by their designs and not by their formulas' text."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from mrr_jax.errors import DataError, ModelError
from mrr_jax.model.parameters import Distribution, Predictor
from mrr_jax.model.processes.base import linear_moments
from mrr_jax.model.reference import Cells
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import AT_MARKING, MIXTURE, START, Frame, Timing

Matrix = Float[np.ndarray, "rows coefficients"]

_MOST_CELLS = 20_000


def random_effects(structure: Structure) -> set[str]:
    """The names of the random effects' standard deviations."""
    return {sd.name for block in structure.blocks for sd in block.random.values()}


def _within(small: Structure, of_small: Matrix, large: Structure, of_large: Matrix) -> bool:
    """Whether every value that the small predictor can take, the large one can take too."""
    offset = of_small @ np.nan_to_num(small.fixed) - of_large @ np.nan_to_num(large.fixed)
    wanted, basis = np.column_stack([of_small[:, small.free], offset]), of_large[:, large.free]
    basis = basis[:, basis.any(axis=0)]
    basis = basis / np.linalg.norm(basis, axis=0)
    rest = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
    return bool((np.linalg.norm(rest, axis=0) <= 1e-6 * np.linalg.norm(wanted, axis=0) + 1e-9).all())


class _Designs:
    """A model's designs on the other model's data, with every covariate at some value that was measured."""

    def __init__(self, structure: Structure, other: Structure) -> None:
        self.structure, self.variables = structure, structure.variables(other.data)

    def frame(self, names: tuple[str, ...], timing: Timing, cells: Cells, ahead: int = 0) -> Frame:
        frame = self.variables.frame(names, timing, cells.animal, cells.t + ahead)
        for name in names:
            # Seeded by the name, so that both models get the same draws.
            random = np.random.default_rng(list(name.encode()))
            if name in self.variables.covariates:
                values = self.variables.covariates[name]
                frame[name] = random.choice(values[~np.isnan(values)], len(cells.t))
            elif name == MIXTURE and self.structure.shares:
                frame[name] = random.integers(self.structure.spec.mixtures, size=len(cells.t)).astype(float)
        return frame

    def matrix(self, predictor: Predictor, frame: Frame, rows: int) -> Matrix:
        """The fixed effects only."""
        matrix = np.zeros((rows, self.structure.size))
        if isinstance(predictor, int):
            matrix[:, predictor] = 1
        for block in () if isinstance(predictor, int) else predictor:
            slots, values = block.entries(frame, rows, own_effect=0.0)
            np.add.at(matrix, (np.arange(rows)[:, None], slots), values * (slots < self.structure.public.stop))
        return matrix

    def law(self, name: str, law: Distribution, timing: Timing, cells: Cells) -> list[Matrix]:
        """Its predictors, with a linear law's offset and slope made into the one mean that they give."""
        frame = self.frame(
            (*law.variables, name), law.timing if timing.opens_interval else timing, cells, law.form.ahead
        )
        matrices = [self.matrix(x, frame, len(cells.t)) for x in law.predictors]
        if law.form.moments is linear_moments:
            previous = self.structure.processes[name].to_model_scale(frame[name])
            matrices[:2] = [matrices[0] + previous[:, None] * matrices[1]]
        return matrices if law.correlated else [*matrices, 0 * matrices[0]]


def _cells(structure: Structure, timing: Timing) -> Cells:
    cells = structure.reference.cells(timing)
    cells = cells.where(cells.weight > 0)
    return cells.where(np.random.default_rng(0).permutation(len(cells.t))[:_MOST_CELLS])


def _rate_is_nested(name: str, small: _Designs, large: _Designs) -> bool:
    rates = [x.structure.probabilities[name] for x in (small, large)]
    cells = _cells(large.structure, rates[1].timing)
    held, also_held = (rate.fixed_at(large.variables, cells.animal, cells.t) for rate in rates)
    if (held != also_held)[~np.isnan(also_held)].any():
        return False
    if not len((cells := cells.where(np.isnan(held))).t):
        return True
    own, other = (
        x.matrix(rate.predictors[0], x.frame(rate.variables, rate.timing, cells), len(cells.t))
        for x, rate in zip((small, large), rates, strict=True)
    )
    # Links agree only if there is no more than one value per free coefficient.
    is_saturated = len(np.unique(own, axis=0)) <= np.linalg.matrix_rank(own[:, small.structure.free])
    return (rates[0].link.name == rates[1].link.name or is_saturated) and _within(
        small.structure, own, large.structure, other
    )


def _process_is_nested(name: str, small: _Designs, large: _Designs) -> bool:
    own, other = (next(axis for axis in x.structure.axes if axis.name == name) for x in (small, large))
    if getattr(own.process, "log", False) != getattr(other.process, "log", False):
        return False
    scales_differ = own.transition.form.uses_interval != other.transition.form.uses_interval
    has_memory = own.transition.predictors[1] != 0 or name in own.transition.variables
    if scales_differ and has_memory and np.ptp(large.variables.data.intervals) > 0:
        return False
    for a, b, timing in ((own.transition, other.transition, START), (own.initial, other.initial, AT_MARKING)):
        if a is None or b is None:
            continue
        cells = _cells(large.structure, timing)
        if a.form.moments is not b.form.moments:
            continue  # A law that is not linear in its coefficients cannot be judged by its design.
        pairs = zip(small.law(name, a, timing, cells), large.law(name, b, timing, cells), strict=False)
        if not all(_within(small.structure, x, large.structure, y) for x, y in pairs):
            return False
    return True


def obstacle(small: Structure, large: Structure) -> str:
    """What the small model has that the large one cannot reproduce; empty if it is nested."""
    if extra := random_effects(small) - random_effects(large):
        return f"the random effect {min(extra)}"
    if small.spec.correlated > large.spec.correlated:
        return "the correlation"
    try:
        designs = _Designs(small, large), _Designs(large, large)
        for name in small.probabilities:
            if not _rate_is_nested(name, *designs):
                return f"its {name}"
        for axis in small.axes:
            if axis.name not in large.processes or not _process_is_nested(axis.name, *designs):
                return f"its process for '{axis.name}'"
    except (DataError, ModelError) as error:
        return f"its variables ({error})"
    return ""
