"""Capture histories: the one form in which data reach a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from mrr_jax.errors import DataError


def _frozen(values: ArrayLike, dtype: Any = None) -> np.ndarray:
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


class Histories:
    """Immutable capture histories, a row per animal (or per group of identical animals).

    Args:
        codes: Rows by occasions: 0 not encountered, 1 seen alive, 2 found dead since the last occasion.
        covariates: Time-varying measurements by name, rows by occasions, NaN where unmeasured.
        attributes: A table with a row per row of `codes`.
        occasions: A table with a row per occasion.
        counts: Animals per row. As in MARK, a negative count means removed at the last capture.
        intervals: The time between consecutive occasions.
        initial_age: Age at marking, one number or one per row.
        ids: A label per row.
        times: A label per occasion; 1, 2, ... by default.
        sampled: False where no live survey took place; per occasion, or rows by occasions.
        searched: False where the dead of the interval that the occasion closes were not looked for.
        notes: What a reader decided on the way here.
    """

    def __init__(
        self,
        codes: ArrayLike,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        attributes: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        occasions: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        counts: ArrayLike | None = None,
        intervals: ArrayLike | None = None,
        initial_age: ArrayLike = 0.0,
        ids: ArrayLike | None = None,
        times: ArrayLike | None = None,
        sampled: ArrayLike = True,
        searched: ArrayLike = True,
        notes: Sequence[str] = (),
    ) -> None:
        self.codes: Int[np.ndarray, "rows occasions"] = _frozen(codes, np.int8)
        rows, n = self.codes.shape
        self.covariates: Mapping[str, Float[np.ndarray, "rows occasions"]] = MappingProxyType(
            {name: _frozen(values, float) for name, values in (covariates or {}).items()}
        )
        self.attributes = pd.DataFrame(attributes, index=None if attributes is not None else range(rows))
        self.occasions = pd.DataFrame(occasions, index=None if occasions is not None else range(n))
        self.counts: Int[np.ndarray, " rows"] = _frozen(np.ones(rows) if counts is None else counts, np.int64)
        self.intervals: Float[np.ndarray, " occasions-1"] = _frozen(
            np.ones(n - 1) if intervals is None else intervals, float
        )
        self.initial_age: Float[np.ndarray, " rows"] = _frozen(np.broadcast_to(initial_age, rows), float)
        self.ids = _frozen(np.arange(1, rows + 1) if ids is None else ids)
        self.times = _frozen(np.arange(1, n + 1) if times is None else times)
        self.sampled: Bool[np.ndarray, "rows occasions"] = np.broadcast_to(_frozen(sampled, bool), (rows, n))
        self.searched: Bool[np.ndarray, "rows occasions"] = np.broadcast_to(_frozen(searched, bool), (rows, n))
        self.notes = tuple(notes)
        if not (self.codes == 1).any(axis=1).all():
            raise DataError("Every animal must be seen alive at least once.")

    @property
    def n_animals(self) -> int:
        """The number of animals, with counts applied."""
        return int(np.abs(self.counts).sum())

    @property
    def n_occasions(self) -> int:
        """The number of occasions, sampled or not."""
        return self.codes.shape[1]

    @cached_property
    def first(self) -> Int[np.ndarray, " rows"]:
        """The position, from 0, of the marking occasion."""
        return _frozen(np.argmax(self.codes == 1, axis=1))

    @cached_property
    def last(self) -> Int[np.ndarray, " rows"]:
        """The position, from 0, of the last occasion on which the animal was seen alive."""
        return _frozen(self.n_occasions - 1 - np.argmax(self.codes[:, ::-1] == 1, axis=1))

    @cached_property
    def recovered(self) -> Bool[np.ndarray, " rows"]:
        """Whether the animal was found dead."""
        return _frozen((self.codes == 2).any(axis=1))

    @cached_property
    def removed(self) -> Bool[np.ndarray, " rows"]:
        """Whether the animal was taken out of the study at its last capture."""
        return _frozen(self.counts < 0)
