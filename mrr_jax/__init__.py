"""Exact, fast mark-recapture-recovery models with time-varying individual covariates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Names load on first use, so that the command's help and its input errors do not wait for JAX.
_HOMES = {
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "FitWarning": "errors",
    "GridWarning": "errors",
    "Histories": "data.histories",
    "ModelError": "errors",
    "read": "data.read",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from mrr_jax.data.histories import Histories as Histories
    from mrr_jax.data.read import read as read
    from mrr_jax.errors import ConvergenceWarning as ConvergenceWarning
    from mrr_jax.errors import DataError as DataError
    from mrr_jax.errors import FitWarning as FitWarning
    from mrr_jax.errors import GridWarning as GridWarning
    from mrr_jax.errors import ModelError as ModelError


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mrr_jax")
    if name not in _HOMES:
        raise AttributeError(f"module 'mrr_jax' has no attribute '{name}'")
    return getattr(import_module(f"mrr_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
