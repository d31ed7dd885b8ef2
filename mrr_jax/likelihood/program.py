"""The static part of a likelihood: all that becomes code, as opposed to the arrays that the code is called with."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

_PACKAGE = Path(__file__).parents[1]
# What every engine's trace runs through, besides the engine's own folder.
_SHARED_SOURCE = (
    "likelihood/arithmetic.py",
    "likelihood/copies.py",
    "likelihood/derivatives.py",
    "likelihood/gathering.py",
    "likelihood/latent.py",
    "likelihood/own_moments.py",
    "likelihood/program.py",
    "model/links.py",
    "model/processes/*.py",
    "runtime/compiler_options.py",
    "runtime/sharding.py",
)


def digest_of_source(*patterns: str) -> str:
    """A digest of these files of the package and of the shared ones. Compiled code on disk is known by it.

    Call it on import, so that it describes the source that was loaded even if that is upgraded later.
    """
    paths = sorted({path for pattern in (*_SHARED_SOURCE, *patterns) for path in _PACKAGE.glob(pattern)})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@dataclass(frozen=True, kw_only=True)
class Program:
    """Each engine has a subclass. Models with equal programs and shapes share compiled code."""

    source_digest: ClassVar[str]
    # Directions of a higher derivative that share one call, and so the work that does not depend on them.
    directions_at_once: ClassVar[int] = 1
    gains_by_holding: ClassVar[bool] = False  # whether `holds_processes` saves any work

    in_logs: bool = False  # hold probabilities as logarithms, which is slow but cannot underflow
    dtype: str = "float64"
    holds_processes: bool = False  # derivatives may leave out the processes of continuous covariates, to save work
    batches_latent: bool = False  # take many points of `Latent` at a time, which suits an accelerator

    def per_animal(self, theta: Float[Array, " coefficients"], chunk: Any, points: Any) -> Float[Array, " animals"]:
        """Each animal's log-likelihood: -inf if its history is impossible, NaN if it needs `in_logs`."""
        raise NotImplementedError

    @property
    def given_by_fates(self) -> tuple[str, ...]:
        """The probabilities for which the next two methods serve. A *fate* is the step at which a history ends."""
        return ()

    def fate_probe(self, chunk: Any) -> tuple[Array, Callable[[Array], Any]]:
        """Zeros, by which the log-likelihood's derivative is the chance of each fate; and the chunk with them in it."""
        raise NotImplementedError

    def hessian_given_fates(self, chunk: Any, fates: np.ndarray, theta: np.ndarray, directions: np.ndarray) -> Any:
        """The chunk's D' H D in NumPy, along directions that move only the probabilities that are `given_by_fates`."""
        raise NotImplementedError
