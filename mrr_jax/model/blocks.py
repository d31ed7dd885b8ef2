"""A formula bound to data: a run of coefficients, its design, and the rows on which it is judged."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from mrr_jax.errors import ModelError, listing
from mrr_jax.model.design import Design, term_names
from mrr_jax.model.distinct import distinct
from mrr_jax.model.factors import Factor
from mrr_jax.model.processes.base import Part
from mrr_jax.model.variables import Frame


@dataclass(eq=False)
class Block:
    """`rows` are the distinct reference rows, and `weights` about how many animals bear on each."""

    part: Part
    design: Design
    start: int
    rows: Frame
    weights: Float[np.ndarray, " rows"]
    notes: tuple[str, ...] = ()  # sentences for the fit's warnings, on terms that do not do what they seem to
    # Set once all blocks have their places. Each random effect has a block for its log sd.
    random: dict[str, Block] = field(default_factory=dict)
    time_factor: Factor | None = None
    time_start: int = 0

    @property
    def name(self) -> str:
        """The parameter's name, such as "survival" or "mass.sd"."""
        return self.part.name

    @property
    def slots(self) -> slice:
        """The block's place among all coefficients."""
        return slice(self.start, self.start + len(self.design.names))

    @property
    def time_slots(self) -> slice:
        """The place of its random time effects."""
        return slice(self.time_start, self.time_start + (len(self.time_factor.names(False)) if self.time_factor else 0))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The coefficients' full names."""
        times = self.part.times
        columns = [x if not times else times if x == "Intercept" else f"{x}:{times}" for x in self.design.names]
        return tuple(f"{self.name}:{column}" for column in columns)

    @property
    def variables(self) -> tuple[str, ...]:
        """Every variable that the linear predictor depends on."""
        more = [*(self.part.state or ())[:1], *(["time"] if self.time_factor else [])]
        return tuple(dict.fromkeys([*self.design.variables, *more]))

    @cached_property
    def matrix(self) -> Float[np.ndarray, "rows columns"]:
        """The design matrix of the reference rows."""
        return self.design.matrix(self.rows, len(self.weights))

    def entries(
        self, frame: Frame, rows: int, hidden: Collection[str] = (), own_effect: float | np.ndarray = 1.0
    ) -> tuple[Int[np.ndarray, "rows width"], Float[np.ndarray, "rows width"]]:
        """As `Design.entries`, with positions among all coefficients, and entries for random effects."""
        columns, values = self.design.entries(frame, rows, hidden)
        slots, values = [columns + self.start], [values]  # type: ignore[assignment]
        if "id" in self.random:
            slots.append(np.full((rows, 1), self.random["id"].start))
            values.append(np.broadcast_to(np.reshape(own_effect, (-1, 1)), (rows, 1)))  # type: ignore[attr-defined]
        if self.time_factor:
            slots.append(self.time_start + self.time_factor.codes(frame)[:, None])
            values.append(np.ones((rows, 1)))  # type: ignore[attr-defined]
        state = self.part.state
        applies = (frame[state[0]] == state[1])[:, None] if state and state[0] not in hidden else 1
        return np.concatenate(slots, axis=1), np.concatenate(values, axis=1) * applies

    def basis(
        self, frame: Frame, rows: int, grid: Frame, latent: Collection[str]
    ) -> Float[np.ndarray, "rows width points"]:
        """As `Design.basis`, for the entries above."""
        basis = self.design.basis(frame, rows, grid, latent)
        basis = np.concatenate([basis, np.ones((rows, len(self.random), basis.shape[2]))], axis=1)
        state = self.part.state
        return basis * (grid[state[0]] == state[1]) if state and state[0] in grid else basis

    def predictor(
        self, theta: Float[np.ndarray, " coefficients"], frame: Frame, rows: int
    ) -> Float[np.ndarray, " rows"]:
        """The linear predictor. The animals' own effects, in sds, are `frame[name of their sd]`, or else 0."""
        own = self.random.get("id")
        slots, values = self.entries(frame, rows, own_effect=frame.get(own.name, 0.0) if own else 0.0)
        if own:
            theta = theta.copy()
            theta[own.start] = np.exp(theta[own.start])
        return (theta[slots] * values).sum(axis=1)


def check_collinearity(block: Block, free: np.ndarray) -> None:
    """Raise if a column repeats earlier ones by construction. Empty cells are left for the fit to report."""
    lengths = np.linalg.norm(block.matrix, axis=0)
    used = np.flatnonzero(free & (lengths > 0))
    if len(used) < 2:
        return
    columns = np.asarray(np.linalg.qr(block.matrix[:, used] / lengths[used], mode="r"))
    if len(columns) == len(used) and np.abs(np.diag(columns)).min() > 1e-10:
        return
    owners = [term for term in block.design.terms for _ in term_names(term)]
    basis, kept = np.zeros((len(columns), 0)), []
    for k, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-10:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(k)
            continue
        crossed = [factor for factor, _ in owners[used[k]] if factor.is_categorical]
        filled_cells, _ = distinct([factor.codes(block.rows) for factor in crossed], len(block.weights))
        if len(crossed) < 2 or len(filled_cells) == np.prod([len(factor.names(False)) for factor in crossed]):
            shares = np.linalg.lstsq(columns[:, kept], column)[0]
            others = [block.design.names[used[j]] for j, share in zip(kept, shares, strict=True) if abs(share) > 1e-6]
            raise ModelError(
                f"In the formula '{block.part.formula}' for {block.name}, '{block.design.names[used[k]]}' is collinear "
                f"with {listing(others, 5)}: in these data it is a combination of them, so their effects cannot be "
                "told apart. Remove one of these terms."
            )
