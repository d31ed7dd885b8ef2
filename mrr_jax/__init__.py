"""Exact, fast mark-recapture-recovery models with time-varying individual covariates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Names load on first use, so that the command's help and its input errors do not wait for JAX.
_HOMES = {
    "AR1": "model.processes.ar1",
    "Bootstrap": "api.bootstrap",
    "Classes": "model.processes.states",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "Fit": "api.fit",
    "FitWarning": "errors",
    "Grid": "model.grid",
    "GridWarning": "errors",
    "Histories": "data.histories",
    "IID": "model.processes.iid",
    "Likelihood": "api.likelihood",
    "Model": "api.model",
    "ModelError": "errors",
    "Posterior": "api.posterior",
    "Process": "model.processes.general",
    "RandomWalk": "model.processes.random_walk",
    "States": "model.processes.states",
    "Study": "api.study",
    "VonBertalanffy": "model.processes.von_bertalanffy",
    "cjs_tests": "api.cjs_tests",
    "compare": "api.compare",
    "enable_cache": "cache",
    "likelihood_ratio": "api.compare",
    "model_average": "api.compare",
    "info": "api.info",
    "load": "api.loading",
    "read": "data.read",
    "study": "api.study",
}
__all__ = sorted([*_HOMES, "datasets"])

if TYPE_CHECKING:
    from mrr_jax import datasets as datasets
    from mrr_jax.api.bootstrap import Bootstrap as Bootstrap
    from mrr_jax.api.cjs_tests import cjs_tests as cjs_tests
    from mrr_jax.api.compare import compare as compare
    from mrr_jax.api.compare import likelihood_ratio as likelihood_ratio
    from mrr_jax.api.compare import model_average as model_average
    from mrr_jax.api.fit import Fit as Fit
    from mrr_jax.api.info import info as info
    from mrr_jax.api.likelihood import Likelihood as Likelihood
    from mrr_jax.api.loading import load as load
    from mrr_jax.api.model import Model as Model
    from mrr_jax.api.posterior import Posterior as Posterior
    from mrr_jax.api.study import Study as Study
    from mrr_jax.api.study import study as study
    from mrr_jax.cache import enable_cache as enable_cache
    from mrr_jax.data.histories import Histories as Histories
    from mrr_jax.data.read import read as read
    from mrr_jax.errors import ConvergenceWarning as ConvergenceWarning
    from mrr_jax.errors import DataError as DataError
    from mrr_jax.errors import FitWarning as FitWarning
    from mrr_jax.errors import GridWarning as GridWarning
    from mrr_jax.errors import ModelError as ModelError
    from mrr_jax.model.grid import Grid as Grid
    from mrr_jax.model.processes.ar1 import AR1 as AR1
    from mrr_jax.model.processes.general import Process as Process
    from mrr_jax.model.processes.iid import IID as IID
    from mrr_jax.model.processes.random_walk import RandomWalk as RandomWalk
    from mrr_jax.model.processes.states import Classes as Classes
    from mrr_jax.model.processes.states import States as States
    from mrr_jax.model.processes.von_bertalanffy import VonBertalanffy as VonBertalanffy


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mrr_jax")
    if name == "datasets":
        return import_module("mrr_jax.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'mrr_jax' has no attribute '{name}'")
    return getattr(import_module(f"mrr_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
