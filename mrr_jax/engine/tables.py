"""From coefficients to probabilities and laws, once per distinct design row."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

from mrr_jax.engine.tensors import LOG_ZERO, Law, Rate, Table


def _predictors(
    theta: Float[Array, " coefficients"], table: Table, basis: Float[Array, "..."] | None, n_axes: int
) -> Float[Array, "rows outputs *grid"]:
    entries = theta.at[table.coefficient].get(mode="promise_in_bounds", wrap_negative_indices=False)
    entries = (entries * table.value).reshape(table.value.shape + (1,) * n_axes)
    return (entries if basis is None else entries * basis).sum(2)


def _by_row(values: Float[Array, " rows"], like: Array) -> Array:
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def log_outcomes(
    rate: Rate, theta: Array, table: Table, basis: Array | None, n_axes: int
) -> Float[Array, "2*rows *grid"]:
    """Each row's log probability, followed by that of its complement."""
    yes, no = rate.link(_predictors(theta, table, basis, n_axes))
    assert table.fixed is not None
    fixed = _by_row(table.fixed, yes)
    if table.interval is not None:
        interval = _by_row(table.interval, yes)
        fixed = fixed**interval
        # Once p rounds to 1, log p no longer holds 1 - p, but the chance of dying is then proportional to time.
        certain = no < -40
        longer = jnp.log(-jnp.expm1(interval * jnp.where(certain, -1.0, yes)))
        yes, no = interval * yes, jnp.where(certain, no + jnp.log(interval), longer)
    given = jnp.maximum(jnp.log(jnp.concatenate([fixed, 1 - fixed], axis=1)), LOG_ZERO)
    both = jnp.where(jnp.isnan(fixed), jnp.concatenate([yes, no], axis=1), given)
    return both.reshape((-1, *both.shape[2:]))


def law_rows(
    law: Law, theta: Array, table: Table, basis: Array | None, n_axes: int
) -> Float[Array, "rows parts *grid"]:
    """Log probabilities of states; or offset, slope, log sd, 1 / sd and perhaps correlation."""
    eta = _predictors(theta, table, basis, n_axes)
    if law.moments is None:
        eta = eta - eta.max(1, keepdims=True)
        return eta - jnp.log(jnp.exp(eta).sum(1, keepdims=True))
    predictors = list(jnp.unstack(eta, axis=1))
    correlation = [predictors.pop()] if law.correlated else []
    interval = None if table.interval is None else _by_row(table.interval, predictors[0])
    offset, slope, log_sd = law.moments(jnp, predictors, interval)
    return jnp.stack([offset, slope, log_sd, jnp.exp(-log_sd), *correlation], axis=1)
