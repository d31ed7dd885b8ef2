"""Which second derivatives between normal effects are 0, so that many effects can share one direction.

An animal lives at one site, so no term of the log-likelihood holds the effects of two sites. The Hessian times the
*sum* of all sites' unit vectors therefore holds every site's own curvature, and fifty sites cost as much as one.

An effect is *local* if only the animals of one site bear on it, and *global* otherwise, as that of a year is. Effects
that share a direction have the same *colour*. A global effect has a colour of its own.

Years far apart share few animals, so their entries are *nearly* 0. Where a small error will do, they share colours too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrr_jax.model.bound import BoundModel
from mrr_jax.model.distinct import rank_within
from mrr_jax.model.effects import NormalEffects

Square = Float[np.ndarray, "effects effects"]
ByColour = Float[np.ndarray, "effects colours"]

GLOBAL = -1
_FEW_ENOUGH = 0.6  # of the exact number of colours. A smaller saving is not worth an error


class Sparsity(NamedTuple):
    """The effects' colours, and what follows from them."""

    colour: Int[np.ndarray, " effects"]
    is_alone: Bool[np.ndarray, "effects effects"]  # whether nothing else of the column's colour adds to this entry
    order: Int[np.ndarray, " effects"]  # with the local effects first
    # How far each effect is moved to find H. Where colours are only nearly apart it must be about a standard error, or
    # an effect with an sd of 0, whose links are weak for that reason alone, would swamp the others of its colour.
    reach: Float[np.ndarray, " effects"]

    @classmethod
    def of_sites(cls, site: Int[np.ndarray, " effects"]) -> Sparsity:
        """From the site of each effect, or `GLOBAL`: the colours that one site needs, then one for each global one."""
        is_global = site == GLOBAL
        colour = rank_within(site - GLOBAL)
        n_local = colour[~is_global].max(initial=-1) + 1
        is_alone = is_global | (site[:, None] == site)
        return cls(colour + n_local * is_global, is_alone, np.argsort(is_global, kind="stable"), np.ones(len(site)))

    def nearly(self, hessian: Square, information: Square, weak: float) -> Sparsity:
        """With fewer colours, by taking weak links for none; itself if that saves too few.

        Two effects are linked by their own entry of H, and through others: two years both bear on every site. For the
        columns r of `packed_root`, |r_j|' |H| |r_k| holds both ways. An effect's links with others of its colour add up
        to less than `weak`, which is then about the share by which a trace errs.
        """
        root = np.abs(self._root(information))
        links = root.T @ np.abs(hessian) @ root
        colour = np.zeros(len(links), int)
        for done, effect in enumerate(self.order):
            earlier = self.order[:done]
            by_colour = np.bincount(colour[earlier], links[effect, earlier], minlength=done + 1)
            colour[effect] = np.argmax(by_colour < weak)
        if colour.max() + 1 > _FEW_ENOUGH * (self.colour.max() + 1):
            return self
        # A row's product with a colour is put down to the effect of that colour with which it is most linked.
        reach = 1 / np.sqrt(np.diag(information))
        own_links = np.abs(information) * reach
        is_alone = np.zeros(links.shape, bool)
        for members in (np.flatnonzero(colour == k) for k in range(colour.max() + 1)):
            is_alone[np.arange(len(links)), members[own_links[:, members].argmax(axis=1)]] = True
        return Sparsity(colour, is_alone, self.order, reach)

    @property
    def colouring(self) -> ByColour:
        """A column for each colour, with a 1 for each of its effects."""
        return np.eye(self.colour.max() + 1)[self.colour]

    @property
    def probes(self) -> ByColour:
        """The directions along which H is taken."""
        return self.reach[:, None] * self.colouring

    def unpacked(self, products: ByColour) -> Square:
        """A symmetric matrix with these zeros, from its products with the `probes`."""
        known = np.where(self.is_alone, products[:, self.colour] / self.reach, 0)
        return (known + known.T) / np.where(self.is_alone & self.is_alone.T, 2, 1)

    def packed_root(self, information: Square) -> ByColour:
        """Directions r such that the sum of r' H r is tr(inv(A) H), for any H with the zeros of the information A.

        With the local effects first, A = C C' and inv(A) = R R' for R = inv(C)'. A local effect's column of R then
        moves only its own site. Columns of one colour can be added, since H has no entry between them.
        """
        return self._root(information) @ self.colouring

    def _root(self, information: Square) -> Square:
        ordered = np.ix_(self.order, self.order)
        root = np.empty_like(information)
        root[ordered] = np.linalg.inv(np.linalg.cholesky(information[ordered])).T
        return root


def _sites(effects: NormalEffects, variable: str, numbers: dict[str, int]) -> Int[np.ndarray, " effects"]:
    """Each effect's level of the variable, numbered alike in every formula; `GLOBAL` if the set does not go by it."""
    if effects.is_smooth or variable not in effects.variables:
        return np.full(len(effects.labels), GLOBAL)
    factors = [coded.factor for coded in effects.term]
    positions = np.unravel_index(np.arange(len(effects.labels)), [len(x.labels or ()) for x in factors], order="F")
    k = effects.variables.index(variable)
    return np.array([numbers.setdefault(label, len(numbers)) for label in factors[k].labels or ()])[positions[k]]


def sparsity_of(model: BoundModel) -> Sparsity:
    """By whichever grouping of whole animals leaves the fewest colours."""
    sets = [effects for block in model.blocks for effects in block.effects]
    lifelong = {*model.design_data.variables.attributes, "cohort", "Cohort"} - set(model.processes)
    candidates = [Sparsity.of_sites(np.full(len(model.effect_log_sds), GLOBAL))]
    for variable in (name for name in model.grouping_variables if name in lifelong):
        numbers: dict[str, int] = {}
        candidates.append(Sparsity.of_sites(np.concatenate([_sites(effects, variable, numbers) for effects in sets])))
    return min(candidates, key=lambda sparsity: sparsity.colour.max())
