"""Sample the posterior of a fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mrr_jax.errors import ModelError
from mrr_jax.inference.bayes import nuts, on_grid
from mrr_jax.inference.bayes.coordinates import coordinates
from mrr_jax.inference.bayes.draws import Draws, Settings
from mrr_jax.inference.bayes.imputed import complete_data
from mrr_jax.inference.bayes.priors import priors
from mrr_jax.inference.estimate import Estimate
from mrr_jax.model.structure import Structure
from mrr_jax.progress import Tick


def sample(
    structure: Structure,
    estimate: Estimate,
    method: str,
    own_priors: Mapping[str, Any] | None,
    settings: Settings,
    random: np.random.Generator,
    tick: Tick,
) -> Draws:
    """Draws by the method "grid" or "impute", which share their priors and starting points."""
    if not structure.free[structure.public].any():
        raise ModelError("Every coefficient of this model is fixed, so there is nothing to sample.")
    with jax.enable_x64(True):
        space, replaced = (
            coordinates(structure, estimate, priors(structure, own_priors)),
            tuple(own_priors or ()),
        )
        if method == "impute":
            density = complete_data(structure)
            chains = nuts.run(space, density, density.unknowns, settings, random, tick)
            return Draws(structure, *chains, None, 0.0, replaced)
        chains, quadrature, error = on_grid.sample(structure, estimate, space, settings, random, tick)
    return Draws(structure, *chains, quadrature, error, replaced)
