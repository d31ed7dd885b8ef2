"""A formula's design matrix, in the sparse and separated form that the engine uses, or dense."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from mrr_jax.model.factors import Factor
from mrr_jax.model.variables import MIXTURE, Frame

Term = tuple[tuple[Factor, bool], ...]  # each factor, and whether it drops its reference level


def _products(earlier: np.ndarray, later: np.ndarray, combine: np.ufunc = np.multiply) -> np.ndarray:
    """Combine every pair of columns, the earlier factor's varying fastest."""
    pairs = combine(earlier[:, None, :], later[:, :, None])
    return pairs.reshape(len(pairs), pairs.shape[1] * pairs.shape[2])


def term_names(term: Term) -> list[str]:
    """The names of a term's columns."""
    names = [""]
    for factor, reduced in term:
        names = [f"{stem}:{name}" if stem else name for name in factor.names(reduced) for stem in names]
    return [name or "Intercept" for name in names]


@dataclass(frozen=True, eq=False)
class Design:
    """Terms in order. A row has one entry per categorical factor, however many levels that has.

    At a hidden node each entry is split in two: what the row settles (`entries`) times what the grid point
    settles (`basis`). So an animal's own attribute costs one number per row, not one per grid point.
    """

    terms: tuple[Term, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return tuple(name for term in self.terms for name in term_names(term))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The variables that the columns depend on."""
        return tuple(dict.fromkeys(name for term in self.terms for factor, _ in term for name in factor.variables))

    def entries(
        self, frame: Frame, rows: int, hidden: Collection[str] = ()
    ) -> tuple[Int[np.ndarray, "rows width"], Float[np.ndarray, "rows width"]]:
        """The column and value of each entry. Factors that use a `hidden` variable count as 1."""
        all_columns, all_values, start = [np.zeros((rows, 0), int)], [np.zeros((rows, 0))], 0
        for term in self.terms:
            columns, values, stride = np.full((rows, 1), start), np.ones((rows, 1)), 1
            for factor, reduced in term:
                count = len(factor.names(reduced))
                place: np.ndarray = np.arange(count)[None]
                if any(name in hidden for name in factor.variables):
                    part = np.ones((1, count))
                elif factor.is_categorical:
                    code = factor.codes(frame)[:, None] - reduced
                    place, part = np.maximum(code, 0), (code >= 0).astype(float)
                else:
                    part = factor.columns(frame)
                columns, values = _products(columns, place * stride, np.add), _products(values, part)
                stride *= count
            all_columns.append(columns)
            all_values.append(values)
            start += stride
        return np.concatenate(all_columns, axis=1), np.concatenate(all_values, axis=1)

    def is_separable(self, hidden: Collection[str]) -> bool:
        """Whether no factor mixes hidden variables with others, as log(mass / length) does."""
        factors = (factor for term in self.terms for factor, _ in term)
        return all(len({name in hidden for name in factor.variables}) == 1 for factor in factors)

    def basis(
        self, frame: Frame, rows: int, grid: Frame, latent: Collection[str]
    ) -> Float[np.ndarray, "rows width points"]:
        """The part of each entry that `entries` left out, at each point of `grid`, for each row of `frame`."""
        points = len(next(iter(grid.values())))
        crossed = {name: np.repeat(values, points) for name, values in frame.items()}
        crossed |= {name: np.tile(values, rows) for name, values in grid.items()}
        parts = [np.zeros((rows * points, 0))]
        for term in self.terms:
            values = np.ones((rows * points, 1))
            for factor, reduced in term:
                if any(name in grid for name in factor.variables):
                    values = _products(values, factor.columns(crossed, reduced))
                elif not factor.is_categorical or factor.variables[0] in latent:
                    values = _products(values, np.ones((1, len(factor.names(reduced)))))
            parts.append(values)
        return np.concatenate(parts, axis=1).reshape(rows, points, -1).transpose(0, 2, 1)

    def matrix(self, frame: Frame, rows: int) -> Float[np.ndarray, "rows columns"]:
        """The ordinary design matrix."""
        matrix = np.zeros((rows, len(self.names)))
        if rows:
            np.put_along_axis(matrix, *self.entries(frame, rows), axis=1)
        return matrix

    def classes(self) -> Int[np.ndarray, " columns"]:
        """The latent class to which each column belongs, or -1 for all."""
        parts = [np.zeros(0, int)]
        for term in self.terms:
            counts = [len(factor.names(reduced)) for factor, reduced in term]
            classes = np.full(math.prod(counts), -1)
            for k, (factor, reduced) in enumerate(term):
                if factor.variables == (MIXTURE,):
                    classes = np.arange(len(classes)) // math.prod(counts[:k]) % counts[k] + reduced
            parts.append(classes)
        return np.concatenate(parts)
