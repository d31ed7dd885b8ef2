"""A fitted model, and everything that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from mrr_jax.analysis.comparison import criteria
from mrr_jax.analysis.predict import prediction
from mrr_jax.analysis.predict.delta_method import coefficient_table
from mrr_jax.api import abundance, checks, life_tables, plots, profiles, sampling, unseen
from mrr_jax.api.options import check_level, generator, grid_of, measuring, replicate_count, requested_rows
from mrr_jax.api.posterior import Posterior
from mrr_jax.data.histories import Histories
from mrr_jax.fitting.estimate import Estimate, Uncertainty
from mrr_jax.likelihood.quadrature import Grid
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.simulation import simulate
from mrr_jax.model.specification import Specification
from mrr_jax.report import coefficients, summary
from mrr_jax.report.cautions import cautions
from mrr_jax.report.result_columns import without_note
from mrr_jax.storage import document
from mrr_jax.support.display import Summary
from mrr_jax.support.files import REPORT, SAVED_FIT, check_replaceable, write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrr_jax.analysis.diagnostics.goodness import GoodnessOfFit
    from mrr_jax.api.bootstrap import Bootstrap

# It stands for `Model`, which makes fits and so cannot be imported here.
ModelType = TypeVar("ModelType", bound=Specification)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[ModelType]):
    """A fitted model, as `Model.fit` and `load` return it. It is immutable.

    Each `plot` method draws on `ax`, or else in a new figure, and returns the axes.
    """

    _bound: BoundModel
    _estimate: Estimate

    @property
    def _uncertainty(self) -> Uncertainty:
        assert self._estimate.uncertainty is not None
        return self._estimate.uncertainty

    # What was fitted, and how well

    @property
    def model(self) -> ModelType:
        """The model that was fitted."""
        return cast("ModelType", self._bound.spec)

    @property
    def data(self) -> Histories:
        """The data that it was fitted to."""
        return self._bound.data

    @property
    def method(self) -> str:
        """Either "full" or "trinomial"."""
        return self._bound.method

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, with every constant. With a smooth, it is that given the fitted curve."""
        return self._estimate.score.loglik

    @property
    def n_params(self) -> float:
        """The number of estimable parameters. Boundary estimates count; confounded and data-free ones do not.

        It is an int unless the model has a smooth, which counts by its `edf`.
        """
        return self._estimate.score.n_params

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom, by names such as "survival:s(mass)". A straight line has 1."""
        smoothness = self._uncertainty.smoothness
        return pd.Series(smoothness.edf if smoothness else {}, name="edf", dtype=float)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._estimate.score.aic

    @property
    def aicc(self) -> float:
        """AIC + 2K (K + 1) / (n - K - 1), as in `compare`; NaN unless n > K + 1.

        K is `n_params`. n is MARK's effective sample size: the live releases before the last occasion.
        """
        return criteria.aicc(self._bound, self._estimate)

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum that the Hessian confirms."""
        return not self._estimate.problem

    @property
    def grid(self) -> Grid | dict[str, Grid] | None:
        """The points that were used; with two continuous covariates, a `Grid` by name; without any, None.

        Its rule is "hermite" if they followed each animal. `grid=` takes it back.
        """
        return grid_of(self._bound, self._estimate.quadrature)

    @property
    def grid_error(self) -> float:
        """How far the log-likelihood is from that on a finer and wider quadrature."""
        return float(self._estimate.quadrature_error)

    # Estimates

    @property
    def params(self) -> pd.Series:
        """The coefficients by name, in the data's units.

        They are one point at which the likelihood is highest, so `start=` and `Model.likelihood` take them. Where
        `se` is NaN other values fit as well, and the summary shows no estimate or says "boundary".
        """
        values = self._bound.coefficients(self._estimate.theta)
        return pd.Series(values, list(self._bound.names), name="estimate")

    @property
    def se(self) -> pd.Series:
        """Standard errors; NaN for a coefficient that is fixed, on a boundary, confounded or without data."""
        return coefficient_table(self._bound, self._estimate)["se"]

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients; NaN wherever `se` is."""
        se = self.se
        gradients = np.nan_to_num(self._bound.coefficient_gradients(self._estimate.theta))
        covariance = gradients @ self._uncertainty.covariance @ gradients.T
        both_have_se = np.outer(se.notna(), se.notna())
        return pd.DataFrame(np.where(both_have_se, covariance, np.nan), se.index, se.index)

    @property
    def random_sd(self) -> pd.Series:
        """The random effects' standard deviations, by names such as "survival:site" and "recapture:id".

        One that the data do not determine is NaN, and `warnings` says why.
        """
        slot_by_name = {
            f"{block.name}:{grouping}": log_sd.start
            for block in self._bound.blocks
            for grouping, log_sd in block.random.items()
        }
        slots = list(slot_by_name.values())
        is_undetermined = self._uncertainty.leaves_open(np.eye(self._bound.size)[slots])
        sds = np.where(is_undetermined, np.nan, np.exp(self._estimate.theta[slots]))
        return pd.Series(sds, list(slot_by_name), name="sd")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason not to take a number at face value, as in the summary."""
        return cautions(self._bound, self._estimate)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row per coefficient, by name: `estimate`, `se`, `z`, `p`, `lower`, `upper` and `note`.

        `z` is estimate / se, and `p` its two-sided test against 0. Like the interval, `p` allows for few years or
        sites. Neither is given for the log of an sd or of a rate, where 0 means nothing (its contrasts and slopes
        have both), nor for a process's slope that cannot be negative.

        `note` says why a row has no standard error: "fixed", "boundary", "confounded" or "no data". The last two have
        no estimate either. If the fit did not converge, every other row says "not converged".

        Args:
            level: The intervals' coverage.
        """
        return coefficients.tidy(self._bound, self._estimate, level)

    def summary(self, *, all_rows: bool = False) -> Summary:
        """Any warnings, then survival, the data, the model and the other estimates: text, or HTML in a notebook.

        Args:
            all_rows: Show long tables whole, with the estimates and coefficients of every year and site.
        """
        return summary.summary(self._bound, self._estimate, all_rows)

    # Predictions

    def predict(
        self,
        parameter: str = "survival",
        /,
        *,
        at: pd.DataFrame | None = None,
        level: float = 0.95,
        **values: Any,
    ) -> pd.DataFrame:
        """A parameter on its natural scale: the inputs, then estimate, se, lower and upper.

        Args:
            parameter: "survival", "recapture", "recovery" or "fidelity"; a covariate's name for its expected next
                value or its transition probabilities; a trait's name for its shares at marking;
                "mass.sd", "mass.initial", "mass.initial_sd" or "mass.error_sd"; a
                growth parameter: "mass.asymptote", "mass.rate" or "mass.drift"; "mixture" for the shares of the
                latent classes; "correlation"; a random effect's sd, such as "survival.time_sd"; or
                "mass.initial.id_loading". Each is for a typical animal, whose (1|id) effects are 0.
            at: A table of variables, a row per prediction.
            level: The intervals' coverage. They are symmetric on the link scale.
            **values: Variables by name. Lists are crossed. A factor, occasion or age that is left out takes each
                of its values, and a number that is left out is at its mean within the row's classes.
                With (1|time) or (1|site), each level has its shrunken estimate, and `time=None` or `site=None`
                gives a typical one.

        A value on a boundary has no se or interval. One that the data do not determine is NaN.
        """
        predicted = prediction.predict(self._bound, self._estimate.theta, parameter, requested_rows(at, values))
        return without_note(predicted.table(self._estimate, level))

    def simulate(
        self,
        *,
        seed: int | np.random.Generator | None = None,
        measured: float | dict[str, float] | None = None,
    ) -> Histories:
        """New histories from the fitted model, for the same markings, attributes and surveys.

        Encounters go unmeasured, and animals are removed, as in the data: by occasion, by age and by the
        model's factors. `measured` instead gives the chance that an encounter is measured, overall or by covariate.
        """
        chances = measuring(self._bound, measured)
        theta = checks.theta_to_simulate(self._bound, self._estimate)
        return simulate(self._bound, theta, generator(seed), chances).data

    def impute(self, *, level: float = 0.95) -> pd.DataFrame:
        """What was not seen, given the whole history: a row per animal and occasion from marking on.

        The columns are `id`, `time` and `alive`, a probability (NaN after a removal). A continuous covariate
        such as mass adds `mass_mean`, `mass_sd`, `mass_lower`, `mass_upper` and `mass_measured`; a state adds
        a probability per level, such as `site[A]`, and `site_measured`. All are given that the animal was
        alive. With measurement error they describe the true value, at measured occasions too. If rows of the data
        stand for several animals, `count` says how many. A trait has columns as a state does.

        The coefficients, and any effects of years and sites, are held at their estimates. What depends on a coefficient
        that is confounded or has no data is NaN, with a `FitWarning`.

        Args:
            level: The coverage of the equal-tailed intervals.
        """
        return unseen.imputed(self._bound, self._estimate, level)

    def individual_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each animal's (1|id) effects, given its whole history: a row per animal and effect.

        The columns are `id`, `parameter`, `estimate` (the mean), `sd`, `lower` and `upper`, and `count` as in
        `impute`. An effect is what is added to the parameter's linear predictor: a length for an asymptote, a log
        for a rate, a logit for survival. It is 0 for a typical animal.

        The coefficients are held at their estimates, so the intervals leave out their uncertainty. What depends on
        a coefficient that is confounded or has no data is NaN, with a `FitWarning`.

        Args:
            level: The coverage of the equal-tailed intervals.
        """
        return unseen.individual_effects(self._bound, self._estimate, level)

    def survivorship(
        self,
        *,
        start: Any = None,
        during: Any = None,
        from_season: Any = None,
        horizon: float | None = None,
        level: float = 0.95,
        **values: Any,
    ) -> pd.DataFrame:
        """The chance of still being alive: the inputs, then `elapsed`, `estimate`, `se`, `lower` and `upper`.

        The covariates change by their fitted process. Latent classes and (1|id) effects are averaged over,
        in their proportions at marking. What the data do not determine is NaN, and a `FitWarning` says why.

        A size that is given is the true one, without measurement error. If the size at marking shares an individual
        effect, and animals were marked at this age, that effect is as among the animals marked at this size.

        Args:
            start: An occasion, from which the study's own intervals are followed until it ends.
            during: Without `start`, the animal goes round and round the study's seasons, of which equal intervals
                make one. Each step has the conditions of one of its season's intervals, drawn at random. This
                restricts them to those that open at the given occasions.
            from_season: The season to start in: an occasion at which it opens, or its value of an occasion
                covariate, such as "winter". By default the first in which the study had animals of that age.
                A table with seasons names it in a last column, `from_season`.
            horizon: How long to follow the animal, rounded up to whole steps. By default until one in a
                million is left, but for at most 200 steps or units of time, whichever is longer, and no further
                than the model has estimates.
            level: The intervals' coverage.
            **values: `age`, the covariates and other variables at the outset, as in `predict`. By default the
                age is the commonest at marking, and a covariate is distributed as among such animals at marking.
        """
        check_level(level)
        period = life_tables.checked_period(start, during, from_season, horizon)
        return life_tables.survivorship(self._bound, self._estimate, period, values, level)

    def life_expectancy(
        self,
        *,
        start: Any = None,
        during: Any = None,
        from_season: Any = None,
        horizon: float | None = None,
        level: float = 0.95,
        **values: Any,
    ) -> pd.DataFrame:
        """The mean time left to live, up to the horizon. The options are those of `survivorship`.

        The columns are the inputs, `estimate`, `se`, `lower`, `upper`, `horizon` and `alive_at_horizon`. The
        hazard is constant within an interval, so a constant survival S gives -1 / log(S). If no horizon is
        given and more than 1% outlive the default one, there is a `FitWarning`.
        """
        check_level(level)
        period = life_tables.checked_period(start, during, from_season, horizon)
        return life_tables.life_expectancy(self._bound, self._estimate, period, values, level)

    def abundance(self, *, by: Any = None, level: float = 0.95, progress: bool | None = None) -> pd.DataFrame:
        """How many animals were alive: `time`, any groups, then `estimate`, `se`, `lower` and `upper`.

        Each animal that was caught stands for 1 / p animals, where p is its recapture probability (Horvitz and
        Thompson). That is averaged over whatever is unknown of it, such as a size that was not measured. The
        intervals hold both the chance of who was caught and the uncertainty of the coefficients.

        It assumes that unmarked animals are caught just as marked ones are, and that every one caught is in the
        data. Where recapture is not determined the estimate is NaN, and a `FitWarning` says why.
        With fidelity, it counts the animals that are in the study area.

        Args:
            by: What to split by: an attribute, a state, "age", "age_class" or "mixture"; a number with the values at
                which its classes start, as in `{"mass": [15, 20]}`; or a list of these, which are crossed.
            level: The intervals' coverage.
            progress: Whether to show progress; by default, in a terminal or notebook if it takes long.
        """
        return abundance.estimated(self._bound, self._estimate, by, level, progress).table

    # Other intervals than the delta method's

    def profile(
        self,
        name: str,
        /,
        *,
        at: pd.DataFrame | None = None,
        level: float = 0.95,
        progress: bool | None = None,
        **values: Any,
    ) -> tuple[float, float]:
        """The profile-likelihood interval, as (lower, upper). It also works on a boundary.

        Args:
            name: A coefficient, such as "survival:mass"; or a parameter of `predict`, such as "recovery", for
                an interval on its natural scale.
            at: A table of one row, in place of `values`.
            level: The interval's coverage.
            progress: Whether to show progress; by default, in a terminal or notebook if it takes long.
            **values: For a parameter, the one place at which it is wanted, such as `time=2001`.

        An end that the data do not limit is infinite, or 0 or 1 for a probability. One that cannot be found
        is NaN, with a `ConvergenceWarning`.
        """
        check_level(level)
        return profiles.interval(self._bound, self._estimate, name, at, values, level, progress)

    def bootstrap(
        self,
        n: int = 200,
        *,
        seed: int | np.random.Generator | None = None,
        method: str | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        batched: bool | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit the model to `n` replicates of the data. The result's `warnings` are also issued.

        Args:
            n: The number of replicates.
            seed: The same seed gives the same replicates, wherever they run.
            method: "parametric" simulates as `simulate` does; "animals" draws animals with replacement. The
                default is "parametric", except for a trinomial fit, which cannot simulate.
            workers: The number of local processes to start.
            executor: A `concurrent.futures` executor to use in their place. It is left running.
            checkpoint: A file that keeps finished replicates, from which the same call resumes.
            batched: Whether to fit many replicates at once on the device; by default, where that is faster.
            progress: Whether to show progress; by default, in a terminal or notebook if it takes long.
        """
        from mrr_jax.api.bootstrap import checked_method, run_bootstrap  # noqa: PLC0415 - loads JAX
        from mrr_jax.api.replicates import master_seed, plan_of  # noqa: PLC0415 - loads JAX

        n = replicate_count(n, "The number of replicates")
        method = checked_method(self._bound, method)
        plan = plan_of(n, workers, executor, checkpoint, batched, progress)
        return run_bootstrap(self._bound, self._estimate, method, n, master_seed(seed, checkpoint), plan)

    def sample(
        self,
        *,
        seed: int | np.random.Generator | None = None,
        method: str = "grid",
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        warmup: int = 300,
        chains: int = 4,
        target_accept: float | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior with NUTS, started and preconditioned from this fit.

        It needs the extra `bayes`. Poor diagnostics give a `ConvergenceWarning`.

        Args:
            seed: The same seed gives the same draws.
            method: "grid" integrates the unknown values out, on the fit's own points. "impute" samples them,
                with no points: a slower, independent check, for continuous covariates.
            priors: Numpyro distributions by coefficient ("survival:mass") or for all those of a parameter
                ("recapture"), on the scale of `params`. The rest keep weak, unit-free defaults.
            draws: How many to keep from each chain.
            warmup: How many transitions each chain first spends on tuning.
            chains: How many chains to run.
            target_accept: A higher value takes smaller steps, which diverge less. By default 0.8, or 0.95
                if the model has random effects or a coefficient that the data do not determine.
            progress: Whether to show progress; by default, in a terminal or notebook.
        """
        sampling.check_method(method)
        length = sampling.checked_length(draws, warmup, chains)
        target_accept = sampling.checked_target_accept(self._bound, self._estimate, target_accept)
        random = generator(seed)
        return sampling.posterior(self._bound, self._estimate, method, priors, length, target_accept, random, progress)

    # Checks of the model

    def residuals(self) -> pd.DataFrame:
        """One-step pseudo-residuals: `id`, `time`, `covariate`, `value` and `residual` per measured value.

        Each is the normal score of the value in its forecast distribution, given the animal's past, however
        long the gap, and that it was alive and seen. Under the model they are independent standard normals.
        The forecast includes any measurement error, and what the past says of the animal's individual effects.
        A value at marking has one unless it is conditioned on.
        """
        return unseen.residuals(self._bound, self._estimate)

    def growth_check(
        self,
        *,
        seed: int | np.random.Generator | None = None,
        replicates: int = 200,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        level: float = 0.95,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Quantiles of the measured values by age, beside the same quantiles in data simulated from the fit.

        The columns are `covariate`, `age`, `n` (measurements), `quantile`, `observed`, `simulated` (the
        replicates' median), and `lower` and `upper`, between which the share `level` of the replicates lie.
        If there are more than 40 different ages, they are rounded down into groups.
        """
        return checks.growth_check(self._bound, self._estimate, seed, replicates, quantiles, level, progress)

    def convergence(
        self,
        m: Iterable[int] | None = None,
        *,
        rule: str | None = None,
        range: tuple[float, float] | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit on grids of several sizes: a row per `m`, with `loglik` and every coefficient.

        Args:
            m: The numbers of points; by default from 10 to 150, or to 30 with two continuous covariates. For the
                rule "hermite", half, once and twice as many as the fit has.
            rule: As in `Grid`. By default "paper"; but "hermite" for a fit on such points that has measurement
                error, or that was given them.
            range: As in `Grid`. If the fit was given a grid with this rule, the default is that grid's range.
            progress: Whether to show progress; by default, in a terminal or notebook.

        A refit that does not converge has a row of NaN, and gives a `ConvergenceWarning`. A coefficient that is
        confounded or has no data has a column of NaN, and gives a `FitWarning`.
        """
        return checks.convergence(self._bound, self._estimate, m, rule, range, progress)

    def goodness_of_fit(
        self,
        replicates: int = 200,
        *,
        seed: int | np.random.Generator | None = None,
        progress: bool | None = None,
    ) -> GoodnessOfFit:
        """Bootstrap goodness of fit. The result has `c_hat`, `p_value`, `table`, `simulated` and `failures`.

        The statistic is Pearson's, for what next became of each released animal against the model's forecast
        from its past. Releases are classed by time, age, capture history, and each covariate and attribute
        in the model. Every replicate is simulated from the fit and refitted.
        """
        replicates = replicate_count(replicates, "replicates", least=2)
        return checks.goodness_of_fit(self._bound, self._estimate, replicates, generator(seed), progress)

    # Figures and files

    def plot(
        self,
        parameter: str | Sequence[str] = "survival",
        /,
        *,
        x: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        **values: Any,
    ) -> Axes:
        """Draw what `predict` gives: curves with bands and a rug, or points with intervals, by class.

        Args:
            parameter: As in `predict`, or several, such as ["recapture", "recovery"].
            x: The variable along the axis. By default a measurement such as mass, else the occasion, the age
                or a factor. A curve spans the values that were measured in its class.
            level: The intervals' coverage.
            ax: The axes to draw on; by default new ones.
            **values: Variables by name, as in `predict`.
        """
        return plots.estimates(self._bound, self._estimate, parameter, x, values, level, ax)

    def plot_abundance(self, *, by: Any = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw `abundance` by occasion. An estimate that comes with a warning of its own has an open marker."""
        return abundance.figure(self._bound, self._estimate, by, level, ax)

    def plot_growth(
        self,
        covariate: str | None = None,
        *,
        seed: int | np.random.Generator | None = 0,
        replicates: int = 200,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `growth_check`: measured values and their quantiles by age, over those of simulated data.

        A median is drawn at ages with 10 measurements or more, and the 5% and 95% quantiles at those with 20.
        """
        return plots.growth(self._bound, self._estimate, covariate, seed, replicates, ax)

    def plot_residuals(self, covariate: str | None = None, *, x: str = "time", ax: Axes | None = None) -> Axes:
        """Draw `residuals` against `x`: "time", "age", or "normal" for a quantile plot."""
        return plots.residuals(self._bound, self._estimate, covariate, x, ax)

    def plot_convergence(
        self,
        m: Iterable[int] | None = None,
        *,
        table: pd.DataFrame | None = None,
        coefficients: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw how far the fit on each grid is from that on the finest.

        Args:
            m: The grid sizes at which to refit, as in `convergence`.
            table: In place of `m`, what `convergence` returned; then nothing is refitted.
            coefficients: Those to show, in standard errors. By default, the largest change of each parameter.
            ax: The axes to draw on; by default new ones.
        """
        return plots.convergence(self._bound, self._estimate, m, table, coefficients, ax)

    def plot_animal(
        self, animal: Any, covariate: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw `impute` for the animal with this id: its covariate or state, and whether it was alive."""
        return plots.animal(self._bound, self._estimate, animal, covariate, level, ax)

    def plot_curves(
        self,
        covariate: str | None = None,
        *,
        animals: Iterable[Any] | None = None,
        n: int = 12,
        seed: int | np.random.Generator | None = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw some animals' fitted growth over their measurements, by age, with the curve of a typical animal.

        An animal's curve is its true value as `impute` estimates it, from its marking until it was last seen.

        Args:
            covariate: Which continuous covariate; by default the first.
            animals: The ids of the animals to draw. By default a random sample of those measured most often.
            n: The size of that sample.
            seed: The same seed gives the same sample.
            ax: The axes to draw on; by default new ones.
        """
        return plots.curves(self._bound, self._estimate, covariate, animals, n, seed, ax)

    def report(
        self, path: str | os.PathLike[str], *, title: str = "Mark-recapture-recovery fit", overwrite: bool = False
    ) -> None:
        """Write one self-contained HTML page with the summary, figures, a methods paragraph and versions.

        An earlier report is replaced. Any other file is replaced only with `overwrite`.
        """
        check_replaceable(path, REPORT, overwrite)
        from mrr_jax.api.gallery import pictures  # noqa: PLC0415 - loads matplotlib
        from mrr_jax.report.page import page  # noqa: PLC0415 - loads matplotlib

        write_whole(path, page(self._bound, self._estimate, str(title), pictures(self._bound, self._estimate)))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, its model and all its data as JSON, which `load` opens in this and later releases.

        An earlier saved fit is replaced, in one step. Any other file is replaced only with `overwrite`.
        """
        check_replaceable(path, SAVED_FIT, overwrite)
        document.save(self._bound, self._estimate, path)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit: log-likelihood {self.loglik:.3f}, {self.n_params:.6g} parameters, AIC {self.aic:.3f}{state}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
