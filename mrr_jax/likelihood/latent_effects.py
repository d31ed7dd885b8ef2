"""The distribution of an individual effect that `Latent` sums over, given all of each animal's history.

    posterior(u) is proportional to phi(u) * likelihood given u

The likelihood given u is the usual one, on points that all have that value of the effect. So any engine serves, and
the code that is compiled already.
"""

from __future__ import annotations

import copy

import jax
import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from mrr_jax.likelihood import derivatives
from mrr_jax.likelihood.arithmetic import LOG_ZERO
from mrr_jax.likelihood.evaluation import Evaluator
from mrr_jax.likelihood.latent import Latent
from mrr_jax.likelihood.marginals import Marginal, SmoothedEffect
from mrr_jax.likelihood.normal_rule import normal_reach
from mrr_jax.model.blocks import Block
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.parameters import Theta

LogMasses = Float[np.ndarray, "rows nodes"]

# Quantiles need nodes that are closer than an integral does, and that go on where its own end.
_FINER = 1.5
_FURTHER = 1.5  # in sds
_FURTHER_PER_REACH = 3.0
_NEGLIGIBLE = 20  # a node this far below the peak, in logs, and all beyond it, hold no mass that shows


def _holding(model: BoundModel, latent: Latent, block: Block, value: float) -> Latent:
    """The points of the classes and of the other effects, with this block's effect at one value."""
    log_sd = block.random["id"]
    loadings = [other.shared.loading.start for other in model.blocks if other.shared and other.shared.sd is log_sd]
    multipliers = np.array(latent.multipliers)
    nodes = multipliers[:, log_sd.start]
    # The product rule has no corners, so only its middle holds every point of the other effects.
    is_middle = nodes == nodes[np.abs(nodes).argmin()]
    multipliers[:, [log_sd.start, *loadings]] = value
    log_weights = np.where(is_middle, latent.log_weights, LOG_ZERO)
    return latent._replace(multipliers=multipliers, log_weights=log_weights)  # type: ignore[arg-type]


def _log_masses(
    model: BoundModel, evaluator: Evaluator, block: Block, theta: Theta, nodes: Float[np.ndarray, " nodes"]
) -> LogMasses:
    """The log posterior at each node, but for a constant; NaN where the evaluator underflows."""
    latent = jax.device_get(evaluator.points[0].latent)
    columns = []
    for node in nodes:
        given = evaluator.with_latent(_holding(model, latent, block, node))
        columns.append(given.by_row(given.each(derivatives.per_animal, theta)) - node**2 / 2)
    return np.column_stack(columns)


def _underflow_matters(log_masses: LogMasses) -> bool:
    """Whether any animal's nodes underflow anywhere but far out in its tails."""
    is_lost = np.isnan(log_masses)
    known = np.where(is_lost, -np.inf, log_masses)
    is_near_lost = sliding_window_view(np.pad(is_lost, ((0, 0), (1, 1))), 3, axis=1).any(axis=-1)
    return bool((is_near_lost & (known >= known.max(axis=1, keepdims=True) - _NEGLIGIBLE)).any())


def latent_effect(model: BoundModel, evaluator: Evaluator, block: Block, theta: Theta, reach: int) -> SmoothedEffect:
    """One block's effect for every row of the data. More `reach` follows its tails further."""
    count = evaluator.quadrature.effect_points[model.with_individual_effects.index(block)]
    spacing = 2 * normal_reach(count) / count / _FINER
    n_each_side = round((normal_reach(count) + _FURTHER + _FURTHER_PER_REACH * reach) / spacing)
    nodes = spacing * np.arange(-n_each_side, n_each_side + 1.0)
    plain = copy.copy(evaluator)
    plain.may_use_logs = False
    log_masses = _log_masses(model, plain, block, theta, nodes)
    if _underflow_matters(log_masses):
        log_masses = _log_masses(model, evaluator, block, theta, nodes)
    rows = np.flatnonzero(np.isfinite(log_masses).any(axis=1))
    masses = special.softmax(np.where(np.isnan(log_masses), -np.inf, log_masses)[rows], axis=1)
    return SmoothedEffect(block, rows, Marginal(nodes, masses))
