"""The padded arrays that the engine reads, and the static description of how to read them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from mrr_jax.likelihood.hermite.curves import Curve
from mrr_jax.likelihood.latent import Latent
from mrr_jax.likelihood.program import Program

# What is static


class CurveColumn(NamedTuple):
    """One column of one of `HermitePoints.curves`."""

    curve: int
    column: int


Basis = tuple[CurveColumn, ...]  # a product of curves' columns; the empty one is 1


@dataclass(frozen=True)
class Predictors:
    """A parameter's linear predictors, each the sum over `bases` of a weight times a function of the true values.

    A row has a weight for each state, predictor and basis. They stand together among all weights, from `start` on.
    """

    start: int
    n_states: int  # 1 unless it depends on a discrete covariate
    n_predictors: int
    bases: tuple[Basis, ...]  # the first is 1

    @property
    def stop(self) -> int:
        """Where the next parameter's weights start."""
        return self.start + self.n_states * self.n_predictors * len(self.bases)

    @property
    def has_curves(self) -> bool:
        """Whether it depends on a true value."""
        return len(self.bases) > 1


@dataclass(frozen=True)
class StaticProbability:
    """Survival, recapture, recovery or fidelity. `link` is the name of one of `LINKS`."""

    name: str
    predictors: Predictors
    link: str


@dataclass(frozen=True)
class StaticLaw:
    """A normal law. `moments(xp, predictors, interval)` gives its offset, slope and log sd."""

    name: str
    predictors: Predictors
    moments: Callable


@dataclass(frozen=True)
class StaticEffect:
    """An individual effect in a process: it is added to one predictor of one law."""

    number: int  # its position among the effects of all processes
    law: str
    predictor: int
    at_marking: bool  # whether the mean at marking shares it


@dataclass(frozen=True)
class StaticProcess:
    """One continuous covariate."""

    transition: StaticLaw
    initial: StaticLaw | None  # None if the first measurement is conditioned on
    error: StaticLaw | None  # None if measurements are exact
    linear_effect: StaticEffect | None
    nonlinear_effects: tuple[StaticEffect, ...]


@dataclass(frozen=True)
class StaticStates:
    """A discrete covariate. Its predictors are the log odds of the states."""

    moves: Predictors
    initial: Predictors | None


@dataclass(frozen=True, kw_only=True)
class StaticModel(Program):
    """All of a model that becomes code."""

    survival: StaticProbability
    recapture: StaticProbability
    recovery: StaticProbability
    fidelity: StaticProbability | None = None
    processes: tuple[StaticProcess, ...]
    states: StaticStates | None


# What depends on the data


class Outcome(IntEnum):
    """What a probability p contributes at a step."""

    CONSTANT = 0  # a number that is not estimated: it is fixed, or nothing is at stake
    YES = 1  # p
    NO = 2  # 1 - p


class Outcomes(NamedTuple):
    """An `Outcome` for each row and state, and the number if that is `CONSTANT`. In a chunk it is a logarithm."""

    kind: Int[Array, "*rows #states"]
    constant: Float[Array, "*rows #states"]


class Events(NamedTuple):
    """The chances at a step. The last two are None without fidelity."""

    caught: Outcomes  # that the animal was seen, or missed, at this occasion
    survives: Outcomes  # that it lives to the next; 0 at a history's last step
    dies: Outcomes  # that it does not; 1 where a history stops with the animal alive
    found: Outcomes  # that its death was reported, or not; 0 if it is known to have survived
    stays: Outcomes | None = None  # that, if it lives and is here, it is still here at the next
    leaves: Outcomes | None = None  # that it is not


class Rows(NamedTuple):
    """The distinct rows. Padding repeats the row of a marking, so that it is finite and bears on no animal.

    Every weight of `Predictors` is a sum of entries, value * theta[position]. `weight_of` says which.
    """

    positions: Int[Array, "rows entries"]
    values: Float[Array, "rows entries"]
    weight_of: Float[Array, "entries weights"]  # 0 or 1, but for the columns of a spline
    known: Float[Array, "rows states known"]  # for the curves
    intervals: dict[str, Float[Array, " rows"]]  # of each parameter that needs them, by name
    events: Events
    is_first: Bool[Array, " rows"]
    is_measured: Bool[Array, "rows processes"]
    # 0 for the state that was recorded, or for all if none was. See `places.py` for the states with fidelity.
    log_possible: Float[Array, "rows places*states"]


class Chunk(NamedTuple):
    """Whole animals, laid end to end in lanes."""

    counts: Float[Array, " animals"]
    log_jacobians: Float[Array, " animals"]  # of measurements that are modelled on the log scale
    last_place: Int[Array, " animals"]  # of each one's last step, in the flattened steps and lanes
    row: Int[Array, "steps lanes"]
    animal: Int[Array, "steps lanes"]  # padding belongs to the last animal, which is padding too
    measurements: Float[Array, "processes steps lanes"]  # 0 where there is none
    rows: Rows
    fate_probe: Float[Array, "steps lanes"] | None = None  # 0, added to the log chance of ending at each step


# What depends on the quadrature


class Rule(NamedTuple):
    """Gauss-Hermite points for a standard normal.

    `transform` is orthogonal. It takes a function's values at the nodes, times the roots of their weights, to its
    coefficients in the orthonormal Hermite polynomials. Its first row is therefore those roots.
    """

    nodes: Float[Array, " points"]
    transform: Float[Array, "points points"]


class EffectPoints(NamedTuple):
    """Points for some independent standard normal effects."""

    nodes: Float[Array, "points effects"]
    log_weights: Float[Array, " points"]


class HermitePoints(NamedTuple):
    """The quadrature, and the model's few arrays that no data set changes."""

    rules: tuple[Rule, ...]  # by process
    linear: EffectPoints
    nonlinear: EffectPoints
    latent: Latent | None  # for latent classes, and individual effects outside the processes
    curves: tuple[Curve, ...]
    sd_positions: Int[Array, " effects"]  # where in theta each effect's log sd is
    loading_positions: Int[Array, " effects"]  # and its loading at marking, if it has one
    anchors: Float[Array, "2 processes"]  # two ordinary true values, between which a mean's slope is read
