"""A draft of a paper's methods paragraph, which says only what this fit did."""

from __future__ import annotations

import numpy as np

from mrr_jax.errors import listing
from mrr_jax.inference.estimate import Estimate
from mrr_jax.model.parameters import Axis, Probability
from mrr_jax.model.structure import Structure
from mrr_jax.report.summary import describe_process
from mrr_jax.report.versions import versions

_LANGROCK = (
    "Langrock, R. & King, R. (2013). Maximum likelihood estimation of mark-recapture-recovery models in the "
    "presence of continuous covariates. Annals of Applied Statistics 7, 1709-1732. doi:10.1214/13-AOAS644"
)
_CATCHPOLE = (
    "Catchpole, E. A., Morgan, B. J. T. & Tavecchia, G. (2008). A new method for analysing discrete life "
    "history data with missing covariate values. Journal of the Royal Statistical Society B 70, 445-460."
)
_PROCESSES = {
    "AR1": "a first-order autoregressive process",
    "RandomWalk": "a random walk with drift",
    "IID": "independent normal values",
    "VonBertalanffy": "von Bertalanffy growth with normal noise",
    "States": "a Markov chain among states",
    "Classes": "a Markov chain among classes",
}


def _data(structure: Structure) -> list[str]:
    data = structure.data
    counts = np.abs(data.counts)
    seen = counts @ (data.codes == 1).sum(axis=1)
    dead = f" and {counts @ data.recovered} dead recoveries" if data.recovered.any() else ""
    sentences = [
        f"We analysed the histories of {data.n_animals} marked animals over {data.n_occasions} occasions "
        f"({data.times[0]} to {data.times[-1]}), with {seen} live encounters{dead}, conditioning on marking."
    ]
    for name in structure.processes:
        measured = counts @ (~np.isnan(data.covariates[name])).sum(axis=1)
        sentences.append(f"The covariate {name} was recorded at {measured} of the live encounters.")
    return sentences


def _rate(structure: Structure, rate: Probability) -> list[str]:
    name, fixed = rate.name.capitalize(), ~np.isnan(rate.fixed)
    if rate.name == "survival" and (structure.data.intervals != 1).any():
        name += " per unit of time"
    sentences = []
    if rate.block:
        formula = rate.block.part.formula.strip().lstrip("~ ")
        how = "constant" if formula == "1" else f"modelled as ~ {formula} with a {rate.link.name} link"
        sentences.append(f"{name} was {how}{', except where fixed' if fixed.any() else ''}.")
    if rate.name in structure.spec.fixed and fixed.all() and np.ptp(rate.fixed) == 0:
        sentences.append(f"{name} was fixed at {rate.fixed[0]:g}.")
    elif rate.name in structure.spec.fixed and fixed.any():
        pairs = zip(rate.fixed[fixed], structure.data.times[fixed], strict=True)
        sentences.append(f"{name} was fixed at {listing((f'{p:g} for {t}' for p, t in pairs), 40)}.")
    return sentences


def _process(axis: Axis) -> str:
    kind = _PROCESSES.get(type(axis.process).__name__, "a normal first-order Markov process")
    subject = f"the logarithm of {axis.name}" if getattr(axis.process, "log", False) else axis.name
    first = "modelling" if axis.initial else "conditioning on"
    return f"We described {subject} by {kind}, {describe_process(axis)}, {first} its value at marking."


def _model(structure: Structure) -> list[str]:
    spec, rates = structure.spec, structure.probabilities
    sentences = [sentence for rate in rates.values() for sentence in _rate(structure, rate)]
    if held := [f"{name} at {value:g}" for name, value in spec.fixed.items() if name not in rates]:
        sentences.append(f"We fixed {listing(held, 40)}.")
    if "age_class" in structure.levels:
        starts = (f"{age:g} ({name})" for name, age in spec.age_classes.items())
        sentences.append(f"Age classes began at ages {listing(starts, 40)}.")
    sentences += map(_process, structure.axes)
    if spec.correlated and structure.axes:
        sentences.append("The two processes had correlated innovations.")
    if structure.shares:
        sentences.append(f"Each animal belonged for life to one of {spec.mixtures} latent classes.")
    if structure.processes:
        sentences.append("We assumed that whether a seen animal was measured did not depend on its value.")
    return sentences


def _likelihood(structure: Structure, estimate: Estimate) -> list[str]:
    sentences, quadrature = [], estimate.quadrature
    if structure.method == "trinomial":
        sentences.append(
            "We used the trinomial likelihood (Catchpole et al. 2008), which takes from each measured "
            "release only whether the animal was seen, found dead or neither by the next occasion."
        )
    for axis, grid in zip(structure.continuous, quadrature.grids, strict=True):
        assert grid.range is not None
        rule = {"paper": "equal bins", "legendre": "Gauss-Legendre points"}.get(grid.rule, "grid points")
        sentences.append(
            f"Unmeasured values of {axis.name} were integrated out of the likelihood as in a hidden Markov "
            f"model (Langrock & King 2013), using {grid.m} {rule} from {grid.range[0]:.3g} to "
            f"{grid.range[1]:.3g}."
        )
    if len(structure.axes) > len(structure.continuous):
        sentences.append("Unrecorded states were summed out, as in the Arnason-Schwarz model.")
    if quadrature.normal_points:
        sentences.append("Normal random effects of animals were integrated out by Gauss-Hermite quadrature.")
    if structure.size > structure.public.stop:
        sentences.append("Normal random effects of occasions were integrated out by Laplace's approximation.")
    if (quadrature.grids or quadrature.normal_points) and np.isfinite(estimate.grid_error):
        sentences.append(f"A finer quadrature changed the log-likelihood by {estimate.grid_error:.1g}.")
    return sentences


def methods(structure: Structure, estimate: Estimate) -> tuple[str, ...]:
    """The paragraph, then the works that it cites."""
    sentences = [
        *_data(structure),
        *_model(structure),
        *_likelihood(structure, estimate),
        f"We maximised the likelihood with mrr_jax {versions()['mrr_jax']}. Standard errors are from the "
        "Hessian, and 95% intervals from the delta method on the link scale.",
        *(["THE FIT DID NOT CONVERGE."] if estimate.problem else []),
    ]
    cited = [_LANGROCK] * bool(structure.continuous) + [_CATCHPOLE] * (structure.method == "trinomial")
    return (" ".join(sentences), *cited)
