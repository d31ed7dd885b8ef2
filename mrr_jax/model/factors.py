"""A formula's factors, with what they learned from the data: levels, knots and the range where they exist."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from mrr_jax.errors import ModelError, listing
from mrr_jax.model.expressions import Expression
from mrr_jax.model.variables import MIXTURE, Frame, Levels

_MOST_LEVELS = 2000


class Factor:
    """Numeric columns, or, if `labels` is set, a category whose first label is the reference.

    Args:
        expression: What to work out.
        levels: The labels of the variables that are themselves factors.
        training: The rows from which knots and scales are learned.
    """

    def __init__(self, expression: Expression, levels: Levels, training: Frame) -> None:
        self.expression, self.variables = expression, expression.variables
        self._levels = {name: pd.Index(levels[name]).to_numpy() for name in self.variables if name in levels}
        self._is_plain = expression.name in self._levels
        self._state: dict[int, dict] = {}
        self.limits: dict[str, tuple[float, float]] = {}
        self.breaks: list[float] = []
        self.labels: tuple[Any, ...] | None = None
        if MIXTURE in self._levels and not self._is_plain:
            raise ModelError(f"'{MIXTURE}' cannot be used inside '{expression.text}'. Use it as a factor on its own.")
        raw = self._raw(training)
        self.is_categorical = self._is_plain or expression.as_factor or raw.dtype.kind not in "iuf"
        self.width = 1 if raw.ndim == 1 else raw.shape[1]
        self.learns_from_data = any(self._state.values())
        self._numbered = raw.ndim > 1
        if not self.is_categorical:
            self.columns(training)

    def _raw(self, frame: Frame) -> np.ndarray:
        if self._is_plain:
            return frame[self.variables[0]]
        values = {}
        for name in self.variables:
            column = np.clip(frame[name], *self.limits[name]) if name in self.limits else frame[name]
            values[name] = self._levels[name][column.astype(int)] if name in self._levels else column
        return self.expression.evaluate(values, self._state)

    def learn_levels(self, frame: Frame, has_data: np.ndarray, every_level: bool) -> None:
        """Take the levels in `frame`, or all declared ones. The reference is the first that has data."""
        raw = self._raw(frame)
        values = np.arange(float(len(self._levels[self.variables[0]]))) if every_level else np.unique(raw)
        if len(values) > _MOST_LEVELS:
            raise ModelError(
                f"The factor '{self.expression.text}' has {len(values)} levels, more than {_MOST_LEVELS}. "
                "If it is a number, make sure that it was read as one."
            )
        reference = int(np.argmax(np.isin(values, raw[has_data])))
        self._values = pd.Index([values[reference], *np.delete(values, reference)] if len(values) else [])
        shown = self._levels[self.variables[0]][self._values.to_numpy(int)] if self._is_plain else self._values
        self.labels = tuple(f"{x:.12g}" if isinstance(x, float) else str(x) for x in shown.tolist())

    def learn_limits(self, name: str, training: Frame) -> None:
        """Where the factor is undefined for unmeasured values (a log below 0), hold it just inside its domain."""
        if self.is_categorical or self.expression.name:
            return
        measured, bounds = training[name], []
        for row, sign in ((measured.argmin(), -1), (measured.argmax(), 1)):
            inside, reach = measured[row], sign * (np.ptp(measured) + np.abs(measured).max())
            for _ in range(4):
                trial = inside + reach * np.linspace(0, 1, 65)
                frame = {key: np.full(len(trial), values[row]) for key, values in training.items()}
                defined = np.isfinite(self._raw(frame | {name: trial}).reshape(len(trial), -1)).all(1)
                if defined.all():
                    break
                inside, reach = trial[np.argmin(defined) - 1], reach / 64
            bounds.append(sign * np.inf if defined.all() else inside + 0.01 * (measured[row] - inside))
        if np.isfinite(bounds).any():
            self.limits[name] = (bounds[0], bounds[1])

    def learn_breaks(self, name: str, measured: Float[np.ndarray, " values"]) -> None:
        """Find the jumps and corners of a function of one covariate, such as I(mass > 20) or pmin(mass, 20)."""
        if self.variables != (name,) or self.expression.is_smooth:
            return

        def bends(x: np.ndarray) -> np.ndarray:
            raw = self._raw({name: x})
            columns = raw if raw.dtype.kind in "biuf" else np.unique(raw, return_inverse=True)[1]
            return np.abs(np.diff(columns.astype(float).reshape(len(x), -1), 2, axis=0)).sum(axis=1)

        margin = np.ptp(measured) / 2
        x = np.linspace(measured.min() - margin, measured.max() + margin, 4001)
        bend = np.nan_to_num(bends(x))
        around = np.maximum(bend[:-6], bend[6:])
        sharp = 4 + np.flatnonzero(bend[3:-3] > 5 * around + 1e-7 * bend.max() + 1e-12)
        for k in sharp[np.diff(sharp, prepend=-9) > 2]:
            near = x[k - 2], x[k + 3]
            for _ in range(6):
                closer = np.linspace(*near, 65)
                peak = 1 + int(np.nan_to_num(bends(closer)).argmax())
                near = closer[max(peak - 2, 0)], closer[min(peak + 2, 64)]
            self.breaks.append(float(np.mean(near)))

    def codes(self, frame: Frame) -> Int[np.ndarray, " rows"]:
        """Each row's position among `labels`."""
        raw = self._raw(frame)
        codes = self._values.get_indexer(raw)
        if (codes < 0).any():
            unknown = np.unique(raw[codes < 0])
            unknown = self._levels[self.variables[0]][unknown.astype(int)] if self._is_plain else unknown
            raise ModelError(
                f"This parameter has no estimate for {self.expression.text} = {listing(unknown)}. "
                f"Its levels are: {listing(self.labels or (), 30)}."
            )
        return codes

    def columns(self, frame: Frame, reduced: bool = False) -> Float[np.ndarray, "rows columns"]:
        """The factor's dense columns; a `reduced` category leaves out its reference."""
        if self.labels is not None:
            return (self.codes(frame)[:, None] == np.arange(int(reduced), len(self.labels))).astype(float)
        if not len(frame[self.variables[0]]):
            return np.zeros((0, self.width))
        columns = self._raw(frame).astype(float).reshape(-1, self.width)
        if not np.isfinite(columns).all():
            row = np.argmin(np.isfinite(columns).all(1))
            where = ", ".join(f"{name} = {frame[name][row]:g}" for name in self.variables)
            raise ModelError(f"'{self.expression.text}' is not a finite number at {where}. Change the formula.")
        return columns

    def names(self, reduced: bool) -> list[str]:
        """The names of `columns`, as formulaic writes them."""
        text = self.expression.text
        if self.labels is not None:
            return [f"{text}[{'T.' * reduced}{label}]" for label in self.labels[reduced:]]
        return [f"{text}[{k + 1}]" for k in range(self.width)] if self._numbered else [text]
