"""The libraries of the `bayes` extra, which may be missing."""

from __future__ import annotations

import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mrr_jax.support.extras import install_command


def require() -> None:
    """Raise unless the extra is installed. Nothing is imported."""
    missing = [name for name in ("numpyro", "arviz") if find_spec(name) is None]
    if missing:
        raise ImportError(f"Sampling needs {' and '.join(missing)}. Run: {install_command('bayes')}")


def arviz() -> Any:
    """ArviZ, without the announcement of its next version."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module("arviz")
