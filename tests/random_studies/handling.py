"""Whether data simulated from a fit match the real ones in who is marked, measured and removed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

import mrr_jax as mrr
from tests.random_studies.agreement import require
from tests.random_studies.simulator import FOUND_DEAD, SEEN

# A long run compares some 100,000 shares. Chance alone puts about one in a million this far out.
MOST_STANDARD_ERRORS = 5


def _markings(data: mrr.Histories) -> Counter:
    """How many animals were marked, by occasion, sex and age."""
    animals = zip(data.first.tolist(), data.attributes["sex"], data.initial_age.tolist(), strict=True)
    tally = Counter()
    for animal, count in zip(animals, np.abs(data.counts).tolist(), strict=True):
        tally[animal] += count
    return tally


def same_design(real: mrr.Histories, simulated: mrr.Histories) -> None:
    require(_markings(real) == _markings(simulated), "other animals are marked")
    require(list(real.times) == list(simulated.times), "the occasions differ")
    require(np.array_equal(real.intervals, simulated.intervals), "the intervals differ")
    seen = (simulated.codes == SEEN).any(axis=0)
    require(not (seen & ~real.sampled.any(axis=0)).any(), "an animal is seen when nobody looked")
    require(real.recovered.any() or not (simulated.codes == FOUND_DEAD).any(), "only simulated dead are found")


def _captures(data: mrr.Histories, covariates: Sequence[str]) -> pd.DataFrame:
    """A row per live capture of an animal: its circumstances, and what was done."""
    row, occasion = np.nonzero(data.codes == SEEN)
    columns = {
        "at_marking": occasion == data.first[row],
        "occasion": occasion,
        "sex": data.attributes["sex"].to_numpy()[row],
        "removed": data.removed[row] & (occasion == data.last[row]),
    }
    columns |= {f"{name} measured": ~np.isnan(data.covariates[name][row, occasion]) for name in covariates}
    return pd.DataFrame(columns).iloc[np.repeat(np.arange(len(row)), np.abs(data.counts)[row])]


def _same_shares(real: pd.DataFrame, simulated: pd.DataFrame, action: str, by: list[str]) -> None:
    tallies = [captures.groupby(by)[action].agg(["mean", "size"]) for captures in (real, simulated)]
    both = tallies[0].join(tallies[1].add_suffix("_simulated"), how="inner")
    # The variance of a share is p (1 - p) / n. Take whichever p gives more, and allow for one capture besides.
    variance = np.maximum(both["mean"] * (1 - both["mean"]), both["mean_simulated"] * (1 - both["mean_simulated"]))
    inverse_size = 1 / both["size"] + 1 / both["size_simulated"]
    allowed = MOST_STANDARD_ERRORS * np.sqrt(variance * inverse_size) + inverse_size
    off = both[(both["mean"] - both["mean_simulated"]).abs() > allowed]
    require(off.empty, f"the share {action} differs: {off.reset_index().to_dict('records')[:1]}")


def same_handling(
    real: mrr.Histories, replicates: Sequence[mrr.Histories], covariates: Sequence[str], factors: Sequence[str]
) -> None:
    """The shares measured and removed, at marking and later: overall, by occasion and by each factor."""
    captures = _captures(real, covariates)
    simulated = pd.concat([_captures(data, covariates) for data in replicates])
    for action in ["removed", *(f"{name} measured" for name in covariates)]:
        require(set(simulated[action]) <= set(captures[action]), f"'{action}' takes a value that it never really did")
        for by in ([], ["occasion"], *([factor] for factor in factors)):
            _same_shares(captures, simulated, action, ["at_marking", *by])
