"""Which pictures a fit's report shows."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from mrr_jax.report.page import Picture

if TYPE_CHECKING:
    from mrr_jax.api.fit import Fit

_SIMULATED_ANIMALS = 300_000  # in all, for the growth check


def _estimates(fit: Fit) -> list[Picture]:
    """Each probability against each of its measurements, and by occasion if it varies with that."""
    structure, found, yearly = fit._structure, [], []
    for name, rate in structure.probabilities.items():
        own = (*structure.processes, *structure.data.attributes)
        numbers = [x for x in rate.variables if x in own and x not in structure.levels]
        for x in numbers:
            caption = f"{name.capitalize()} against {x}. Ticks along the bottom mark measured values."
            found.append(Picture(caption, partial(fit.plot, name, x=x)))
        if rate.block and name != "survival" and set(rate.variables) <= {"time", "Time"}:
            yearly.append(name)
        elif rate.block and (not numbers or "time" in rate.variables):
            along = "time" if "time" in rate.variables else None
            found.append(Picture(f"Estimates of {name}.", partial(fit.plot, name, x=along)))
    if yearly:
        caption = f"{' and '.join(yearly).capitalize()} by occasion."
        found.append(Picture(caption, partial(fit.plot, yearly, x="time")))
    for axis in structure.axes:
        if axis.process.is_discrete:
            caption = f"Transitions of {axis.name} from one occasion to the next, among survivors."
            found.append(Picture(caption, partial(fit.plot, axis.name)))
    return found


def _checks(fit: Fit, name: str) -> list[Picture]:
    replicates = min(200, max(40, _SIMULATED_ANIMALS // fit.data.n_animals))
    return [
        Picture(
            f"Quantiles of {name} by age, in the data and in {replicates} data sets simulated from the fit. "
            "If the process suits the data, most points lie in the bands.",
            partial(fit.plot_growth, name, replicates=replicates),
        ),
        Picture(
            f"One-step residuals of {name}. Means away from 0 suggest occasion effects in the process.",
            partial(fit.plot_residuals, name),
        ),
        Picture(
            f"The residuals of {name} against a standard normal. Under the model they follow the line.",
            partial(fit.plot_residuals, name, x="normal"),
        ),
    ]


def pictures(fit: Fit) -> list[Picture]:
    """The estimates; then, if the fit converged, the checks of each continuous covariate."""
    checked = fit._structure.continuous if fit.converged else ()
    return _estimates(fit) + [picture for axis in checked for picture in _checks(fit, axis.name)]
