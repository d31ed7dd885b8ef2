"""Links between a linear predictor and a probability."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Link:
    """`forward` and `inverse` are NumPy; `log_pair` gives (log p, log (1 - p)) in JAX, for the engine.

    `log_inverse` gives log p, and `log_forward` takes it. Survival over a year can underflow where that over a day
    does not.
    """

    name: str
    forward: Callable
    inverse: Callable
    log_pair: Callable
    log_forward: Callable
    log_inverse: Callable


# Below this, log p and the cloglog of p are the same to rounding.
_TINY_LOG = -40.0
# exp overflows just above this.
_HUGE_LOG = 700.0


def log_complement(log_p: Any) -> Any:
    """log (1 - p), in whichever way keeps its digits."""
    half = -np.log(2)
    with np.errstate(divide="ignore"):
        return np.where(log_p > half, np.log(-np.expm1(log_p)), np.log1p(-np.exp(np.minimum(log_p, half))))


def _cloglog_of_log(log_p: Any) -> Any:
    return np.where(log_p < _TINY_LOG, log_p, np.log(-log_complement(np.maximum(log_p, _TINY_LOG))))


def _log_of_cloglog(eta: Any) -> Any:
    return np.where(eta < _TINY_LOG, eta, log_complement(-np.exp(np.clip(eta, _TINY_LOG, _HUGE_LOG))))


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
        Link(
            "logit",
            special.logit,
            special.expit,
            _logit_pair,
            lambda log_p: log_p - log_complement(log_p),
            special.log_expit,
        ),
        Link("probit", special.ndtri, special.ndtr, _probit_pair, special.ndtri_exp, special.log_ndtr),
        Link(
            "cloglog",
            lambda p: np.log(-np.log1p(-p)),
            lambda eta: -np.expm1(-np.exp(np.minimum(eta, _HUGE_LOG))),
            _cloglog_pair,
            _cloglog_of_log,
            _log_of_cloglog,
        ),
        Link(
            "loglog",
            lambda p: -np.log(-np.log(p)),
            lambda eta: np.exp(-np.exp(np.minimum(-eta, _HUGE_LOG))),
            _loglog_pair,
            lambda log_p: -np.log(-log_p),
            lambda eta: -np.exp(np.minimum(-eta, _HUGE_LOG)),
        ),
    )
}
