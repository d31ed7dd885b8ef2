"""Survivorship and life expectancy, with delta-method intervals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mrr_jax.errors import ModelError, listing, suggestion
from mrr_jax.inference.cases import Cases
from mrr_jax.inference.checks.projection import Conditions, Projection, Values, relevant_axes
from mrr_jax.inference.checks.smoothing import covering_spans
from mrr_jax.inference.estimate import Estimate
from mrr_jax.inference.gridding import Span
from mrr_jax.inference.prediction import Prediction
from mrr_jax.model.parameters import Distribution, Probability
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import ALWAYS, MIXTURE, OF_AGE, START

LONGEST = 200  # steps, when no horizon is given
_MOST_STEPS = 5000
_AGREEMENT = 1e-5
_MOST_POINTS = {0: 1, 1: 2000, 2: 12_000}
_MOST_CORRELATED = 6000  # their kernel does not factor, so memory goes with the square


@dataclass(frozen=True)
class Schedule:
    """The years to follow, from `start` on or else drawn from `during`; and how far to go."""

    start: Any = None
    during: Sequence[Any] | None = None
    horizon: float | None = None


class Lives:
    """The animals that `given` describes, completed as for a prediction, and their futures."""

    def __init__(self, structure: Structure, estimate: Estimate, given: pd.DataFrame, when: Schedule) -> None:
        self.structure, self.estimate, self.when = structure, estimate, when
        self.variables, data = structure.reference.variables, structure.data
        self.rate, self.axes = structure.probabilities["survival"], relevant_axes(structure)
        self.of_time = ("time", "Time", "interval", *self.variables.occasions)
        if wrong := [name for name in ("time", "interval", "age_class", "Age") if name in given]:
            raise ModelError(
                f"'{wrong[0]}' changes along an animal's life. Give its first age as age=, and "
                "either start= (follow the study from that occasion) or during= (draw from those occasions)."
            )
        usual = np.bincount((found := np.unique(data.initial_age, return_inverse=True))[1], np.abs(data.counts))
        given = given if "age" in given else given.assign(age=found[0][usual.argmax()])
        self.drawn = {axis.name: axis.initial for axis in self.axes if axis.name not in given}
        self.sources: list[Probability | Distribution] = [
            self.rate,
            *(axis.transition for axis in self.axes),
            *filter(None, self.drawn.values()),
        ]
        used = dict.fromkeys(name for source in self.sources for name in source.variables)
        moving = (*self.of_time, *OF_AGE, MIXTURE, *structure.processes)
        held = [x for x in (*used, *(axis.name for axis in self.axes)) if x not in moving or x in given]
        needed = dict.fromkeys(["Age", *(x for x in held if x != "age")])
        self.inputs, self.frame = Cases(structure, list(needed), START).complete(given)
        self._check_start()
        self.oldest = min(
            (
                self.variables.levels["age"][int(block.rows["age"].max())]
                - (block.part.timing is ALWAYS) * np.median(data.intervals)
                for source in self.sources[: 1 + len(self.axes)]
                for predictor in source.predictors
                for block in (() if isinstance(predictor, int) else predictor)
                if "age" in block.variables
            ),
            default=np.inf,
        )

    def _check_start(self) -> None:
        marked_at, age = self.structure.data.initial_age, self.frame["Age"]
        for axis in self.axes:
            name, law = axis.name, axis.initial
            if name in self.drawn:
                is_tied = self.structure.spec.correlated and any(x.name not in self.drawn for x in self.axes)
                is_known = law is not None and not is_tied
                if not (is_known and marked_at.min() <= age.min() and age.max() <= marked_at.max()):
                    raise ModelError(
                        f"Give the value of '{name}' to start from. It can be left out only at an age "
                        "at which animals were marked, and if the model has its distribution at marking."
                    )
            elif getattr(axis.process, "log", False) and (self.frame[name] <= 0).any():
                raise ModelError(f"'{name}' is modelled on the log scale, so it must be positive.")

    def _occasion(self, label: Any) -> int:
        labels = self.structure.data.times.tolist()[:-1]
        for t, own in enumerate(labels):
            if own == label or str(own) == str(label):
                return t
        raise ModelError(f"No interval starts at the occasion '{label}'. {suggestion(label, labels)}")

    def _calendar(self, age: float) -> tuple[list[tuple[int, ...]], list[float]]:
        """The occasions from which each step is drawn, and its length."""
        data, when = self.structure.data, self.when
        if when.start is None:
            opened = np.unique(self.structure.reference.cells(START).t).tolist()
            drawn = tuple(opened if when.during is None else map(self._occasion, when.during))
            step = float(np.median(data.intervals))
            count = LONGEST if when.horizon is None else int(np.ceil(when.horizon / step - 1e-9))
            if count > _MOST_STEPS:
                raise ModelError(f"horizon= can be at most {_MOST_STEPS * step:g}, which is {_MOST_STEPS} steps.")
            occasions, lengths = [drawn] * count, [step] * count
        else:
            first = self._occasion(when.start)
            occasions, lengths = (
                [(t,) for t in range(first, data.n_occasions - 1)],
                list(data.intervals[first:]),
            )
        opens = np.cumsum(lengths) - lengths
        count = int((age + opens <= self.oldest + 1e-7).sum())
        wanted = count if when.horizon is None else int((opens < when.horizon - 1e-9).sum())
        if not 0 < wanted <= count:
            raise ModelError(
                f"'age' is a factor whose last level is {self.oldest:g}, so the model says nothing of older "
                "animals. Shorten horizon=, or use age_class, whose last class is open."
            )
        if when.horizon is not None and sum(lengths) < when.horizon - 1e-9:
            raise ModelError(
                f"The study ends {sum(lengths):g} after start={when.start}, too soon. Shorten horizon=, "
                "or use during= to draw years from the study."
            )
        return occasions[:wanted], lengths[:wanted]

    def _values(
        self, source: Probability | Distribution, held: dict[str, float], t: int, age: float, interval: float
    ) -> Values:
        ahead = source.form.ahead if isinstance(source, Distribution) else 0
        values, age = {}, round(age + ahead * interval, 8)
        for name in source.variables:
            if name == "age":
                levels = np.array(self.variables.levels[name], float)
                if not (found := np.isclose(levels, age)).any():
                    raise ModelError(f"The factor 'age' has no level {age:g}. Its levels are: {listing(levels)}.")
                values[name] = float(found.argmax())
            elif name in OF_AGE:
                values[name] = age if name == "Age" else self.variables.classify(np.array([age]))[0]
            elif name == "interval":
                values[name] = interval
            elif name in self.of_time and name not in held:
                at = np.array([t + ahead])
                values[name] = self.variables.frame([name], source.timing, 0 * at, at)[name][0]
            elif name in held and name not in (MIXTURE, *self.structure.processes):
                values[name] = held[name]
        return tuple(values.items())

    def _plan(self, held: dict[str, float]) -> tuple[dict[str, Values], list[Counter[Conditions]], list[float]]:
        occasions, lengths = self._calendar(held["Age"])
        steps = []
        for drawn, interval, age in zip(occasions, lengths, accumulate([held["Age"], *lengths]), strict=False):
            step: Counter[Conditions] = Counter()
            for t in drawn:
                fixed = None if np.isnan(self.rate.fixed[t]) else self.rate.fixed[t]
                survival = self._values(self.rate, held, t, age, interval) if fixed is None else ()
                laws = tuple(self._values(axis.transition, held, t, age, interval) for axis in self.axes)
                step[Conditions(interval, fixed, survival, laws)] += 1
            steps.append(step)
        marking = {}
        for name, law in self.drawn.items():
            assert law is not None
            found = {self._values(law, held, t, held["Age"], lengths[0]) for t in occasions[0]}
            if len(found) > 1:
                raise ModelError(f"'{name}' at marking differs by occasion. Give either {name}= or start=.")
            marking[name] = found.pop()
        return marking, steps, lengths

    def _verified(
        self, held: dict[str, float], marking: dict[str, Values], steps: list[Counter[Conditions]]
    ) -> Projection:
        """The projection on a grid that agrees with a finer and wider one."""
        spans = {}
        covering = covering_spans(self.structure, self.estimate) if self.axes else []
        for axis, span in zip(self.structure.continuous, covering, strict=False):
            if axis in self.axes:
                at = axis.process.to_model_scale(np.array(held.get(axis.name, np.nan)))
                reach = Span(at - 4 * span.spacing, at + 4 * span.spacing, span.spacing)
                spans[axis.name] = span.union(reach) if axis.name in held else span
        wider, finer = (0.4, 1.1) if len(spans) == 1 else (0.15, 1.1)
        is_dense = len(spans) > 1 and self.structure.spec.correlated
        previous, most = None, _MOST_CORRELATED if is_dense else _MOST_POINTS[len(spans)]
        while np.prod([(x.upper - x.lower) / x.spacing for x in spans.values()]) <= most:
            projection = Projection(self.structure, spans, held, marking, steps)
            if not spans:
                return projection
            alive = projection.curves(self.estimate.theta)[0]
            if previous is not None and np.abs(alive - previous[1]).max() < _AGREEMENT:
                return previous[0]
            previous, spans = (projection, alive), {x: y.refined(wider, finer) for x, y in spans.items()}
        raise ModelError(
            "The covariates spread further than a grid can follow. Give a shorter horizon=, "
            "or a starting value nearer to the data."
        )

    def _each(self) -> Iterator[tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]]:
        """For each animal: its inputs, the time elapsed after each step, the curves and their gradients."""
        assert self.estimate.uncertainty is not None
        theta, lengths = self.estimate.theta, np.abs(self.estimate.uncertainty.scale).max(axis=1, initial=0)
        for row in range(len(self.inputs)):
            held = {name: float(values[row]) for name, values in self.frame.items()}
            marking, steps, intervals = self._plan(held)
            projection = self._verified(held, marking, steps)
            curves = projection.curves(theta)
            count = len(steps) if self.when.horizon else min(len(steps), 1 + int((curves[0] > 1e-6).sum()))
            projection.steps = steps[:count]
            gradients = projection.gradients(theta, np.where(lengths > 0, lengths, 0.1))
            yield self.inputs.iloc[[row]], np.cumsum(intervals[:count]), curves[:, :count], gradients

    def survivorship(self, level: float) -> pd.DataFrame:
        """A row per animal and step, from 0. The intervals are formed on the logit scale."""
        tables = []
        for inputs, elapsed, curves, gradients in self._each():
            alive, slopes = np.clip(np.append(1, curves[0]), 0, 1), np.pad(gradients[0], ((1, 0), (0, 0)))
            inside = (alive > 0) & (alive < 1)
            safe, rows = np.where(inside, alive, 0.5), inputs.iloc[[0] * len(alive)].reset_index(drop=True)
            table = Prediction(
                rows.assign(elapsed=np.append(0, elapsed)),
                special.logit(safe),
                slopes / (safe * (1 - safe))[:, None],
                special.expit,
                np.where(inside, np.nan, alive),
            ).table(self.estimate, level)
            table.loc[0, ["se", "lower", "upper"]] = 0.0, 1.0, 1.0
            tables.append(table)
        return pd.concat(tables, ignore_index=True).iloc[:, :-1]

    def expectancy(self, level: float) -> pd.DataFrame:
        """A row per animal. The intervals are formed on the log scale."""
        tables = []
        for inputs, elapsed, curves, gradients in self._each():
            alive, lived = curves[0, -1], np.maximum(curves[1, -1:], 1e-300)
            prediction = Prediction(inputs.reset_index(drop=True), np.log(lived), gradients[1, -1:] / lived, np.exp)
            table = prediction.table(self.estimate, level).iloc[:, :-1]
            tables.append(table.assign(horizon=elapsed[-1], alive_at_horizon=alive))
        return pd.concat(tables, ignore_index=True)
