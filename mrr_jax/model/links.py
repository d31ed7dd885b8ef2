"""Links between a linear predictor and a probability."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Link:
    """`forward` and `inverse` are NumPy; `log_pair` gives (log p, log (1 - p)) in JAX, for the engine."""

    name: str
    forward: Callable
    inverse: Callable
    log_pair: Callable


def _logit_pair(eta: Any) -> tuple[Any, Any]:
    import jax.numpy as jnp

    # One exponential and one logarithm serve both. `where`, unlike abs and min, keeps the curvature at 0.
    positive = eta > 0
    shared = jnp.log1p(jnp.exp(jnp.where(positive, -eta, eta)))
    return jnp.where(positive, 0, eta) - shared, jnp.where(positive, -eta, 0) - shared


def _probit_pair(eta: Any) -> tuple[Any, Any]:
    from jax.scipy.special import log_ndtr

    return log_ndtr(eta), log_ndtr(-eta)


def _cloglog_pair(eta: Any) -> tuple[Any, Any]:
    import jax.numpy as jnp

    # Outside these bounds p is exp(eta) to rounding, or 1 - p is below exp(-10 ** 13).
    hazard = jnp.exp(jnp.minimum(eta, 30))
    tiny, large = eta < -40, eta > 0
    small = jnp.log(-jnp.expm1(-jnp.where(tiny | large, 1, hazard)))
    near_one = jnp.log1p(-jnp.exp(-jnp.where(large, hazard, 1)))
    return jnp.where(tiny, eta, jnp.where(large, near_one, small)), -hazard


def _loglog_pair(eta: Any) -> tuple[Any, Any]:
    return _cloglog_pair(-eta)[::-1]


LINKS = {
    link.name: link
    for link in (
        Link("logit", special.logit, special.expit, _logit_pair),
        Link("probit", special.ndtri, special.ndtr, _probit_pair),
        Link(
            "cloglog",
            lambda p: np.log(-np.log1p(-p)),
            lambda eta: -np.expm1(-np.exp(np.minimum(eta, 700))),
            _cloglog_pair,
        ),
        Link(
            "loglog",
            lambda p: -np.log(-np.log(p)),
            lambda eta: np.exp(-np.exp(np.minimum(-eta, 700))),
            _loglog_pair,
        ),
    )
}
