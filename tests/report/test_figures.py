"""What is drawn is read back from the axes, and compared with numbers worked out here."""

import io
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from scipy import special, stats

import mrr_jax as mrr
from mrr_jax.report.figures import checks
from tests.families import MODELS, family, herd, made_up

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure().subplots()


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points(ax, marker):
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def of_type(ax, kind):
    return [collection for collection in ax.collections if isinstance(collection, kind)]


@pytest.mark.core
def test_the_survival_curve_its_band_and_its_rug(small_fit, ax):
    assert small_fit.plot(level=0.9, ax=ax) is ax
    names, data = ["survival:Intercept", "survival:mass"], small_fit.data
    beta, vcov = small_fit.params[names].to_numpy(), small_fit.vcov.loc[names, names].to_numpy()
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, special.expit(beta[0] + beta[1] * np.asarray(x)))
    x, y = of_type(ax, PolyCollection)[0].get_paths()[0].vertices.T
    design = np.column_stack([np.ones(len(x)), x])
    reach = stats.norm.ppf(0.95) * np.sqrt(np.einsum("ij,jk,ik->i", design, vcov, design))
    np.testing.assert_allclose(np.abs(special.logit(y) - design @ beta), reach)
    measured = data.covariates["mass"][:, :-1]
    assert (x.min(), x.max()) == (np.nanmin(measured), np.nanmax(measured))
    assert np.isin([tick[0, 0] for tick in of_type(ax, LineCollection)[0].get_segments()], measured).all()


def test_each_class_has_its_own_curve_and_range(ax):
    fit, data = family("by class"), herd()
    fit.plot(ax=ax)
    assert labels(ax) == ["young", "old"]
    elapsed = np.r_[0, np.cumsum(data.intervals)]
    is_old = (elapsed - elapsed[data.first, None] >= 2)[:, :-1]
    for line, name, own in zip(ax.lines, labels(ax), (~is_old, is_old), strict=True):
        x, y = line.get_xydata().T
        beta = fit.params[[f"survival:age_class[{name}]", f"survival:age_class[{name}]:mass"]].to_numpy()
        np.testing.assert_allclose(y, 1 - np.exp(-np.exp(beta[0] + beta[1] * x)))
        assert x.max() == np.nanmax(data.covariates["mass"][:, :-1][own])


def test_yearly_estimates_stand_at_their_years(ax):
    fit = family("by class")
    fit.plot(["recapture", "recovery"], ax=ax)
    assert labels(ax) == ["recapture", "recovery", "fixed"]
    x, y = points(ax, "s").T
    np.testing.assert_array_equal(x.round(), np.arange(2002, 2008))
    since = np.array([0, 1, 3, 4, 4.5, 5.5])
    np.testing.assert_allclose(y, special.expit(fit.params["recovery:Intercept"] + fit.params["recovery:Time"] * since))
    np.testing.assert_array_equal(points(ax, "x").round(), [[2007, 0]])  # nobody looked


def test_boundary_and_undetermined_years_are_marked_and_have_no_interval(ax):
    fit = made_up(mrr.Model(survival="0 + time"), herd())
    flat = 0.02 * np.eye(fit._bound.size)
    known = replace(fit._uncertainty, boundary=flat[:, [3]], confounded=flat[:, [7]])
    mrr.Fit(fit._bound, replace(fit._estimate, uncertainty=known)).plot(ax=ax)
    assert labels(ax) == ["on a boundary", "not estimable"]
    hollow = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert hollow[0].get_xdata().tolist() == [2002] and points(ax, "$?$")[:, 0].tolist() == [2006]
    bars = [bar[0, 0] for bar in of_type(ax, LineCollection)[0].get_segments() if len(bar) == 2]
    assert bars == [2001, 2003, 2004, 2005]


def test_a_second_covariate_is_at_its_mean_or_at_given_values(ax):
    fit = family("correlated")
    assert "at the mean load" in fit.plot(ax=Figure().subplots()).get_title("left")
    fit.plot(x="load", mass=[10, 20], ax=ax)
    assert labels(ax) == ["mass 10", "mass 20"]
    x, y = ax.lines[1].get_xydata().T
    beta = fit.params[["survival:Intercept", "survival:mass", "survival:load"]].to_numpy()
    np.testing.assert_allclose(y, special.expit(beta[0] + 20 * beta[1] + x * beta[2]))


def test_too_many_classes_become_thin_lines(ax):
    made_up(mrr.Model(survival="mass + sex + time"), herd()).plot(ax=ax)
    assert labels(ax) == ["sex F", "sex M"] and len(ax.lines) == 12
    assert ax.get_legend().get_title().get_text() == "a line for each time"


@pytest.mark.parametrize("name", MODELS)
def test_every_parameter_of_every_family_is_drawn(name):
    fit = family(name)
    for parameter in [*fit._bound.probabilities, *(covariate.name for covariate in fit._bound.covariates)]:
        ax = fit.plot(parameter, ax=Figure().subplots())
        drawn = np.concatenate([line.get_ydata() for line in ax.lines]).astype(float)
        low, high = ax.get_ylim()
        assert len(drawn) and ((low < drawn) & (drawn < high)).all()


def test_growth_parameters_and_the_error_are_drawn():
    by_year = family("growth by year")
    ax = by_year.plot("mass.rate", ax=Figure().subplots())
    effects = by_year._estimate.theta[by_year._bound.effects]
    rates = np.exp(by_year.params["mass.rate:Intercept"] + effects)
    np.testing.assert_allclose(points(ax, "o"), np.column_stack([np.arange(2001, 2007), rates]))
    assert ax.get_ylabel() == "Growth rate of mass"

    by_sex = family("error")
    ax = by_sex.plot("mass.error_sd", ax=Figure().subplots())
    log_sds = by_sex.params[["mass.error_sd:Intercept", "mass.error_sd:sex[T.M]"]].cumsum()
    np.testing.assert_allclose(points(ax, "o")[:, 1], np.exp(log_sds))

    ax = family("linked").plot("mass.asymptote", ax=Figure().subplots())
    assert "own effect 0" in ax.get_title("left")


def test_without_axes_a_new_figure_is_made_and_no_setting_changes():
    before = dict(matplotlib.rcParams)
    ax = family("constant").plot()
    assert ax.figure is pyplot.gcf() and dict(matplotlib.rcParams) == before
    pyplot.close(ax.figure)


def test_names_are_never_taken_for_mathematics(ax):
    names = np.where(np.arange(150) % 2, r"$\nothing{$", r"_a\$b$")
    data = mrr.Histories(herd().codes, attributes={"g": names}, times=[rf"$\q{k}$" for k in range(7)])
    made_up(mrr.Model(survival="g + time"), data).plot(ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(content := io.StringIO(), format="svg")
    for text in (r">g $\nothing{$<", r">g _a\$b$<", r">$\q0$<"):
        assert text in content.getvalue()


def test_a_fit_that_failed_says_so(ax):
    fit = family("constant")
    mrr.Fit(fit._bound, replace(fit._estimate, problem="it stopped")).plot(ax=ax)
    assert [text.get_text() for text in ax.texts] == ["NOT CONVERGED"]


def test_the_growth_check(small_fit, ax):
    small_fit.plot_growth(seed=2, replicates=5, ax=ax)
    data = small_fit.data
    at_marking = data.covariates["mass"][np.arange(500), data.first]
    observed = points(ax, "o")
    np.testing.assert_allclose(observed[observed[:, 0] == 0, 1], np.quantile(at_marking, [0.05, 0.5, 0.95]))
    assert len(points(ax, ".")) == (data.codes == 1).sum()
    table = small_fit.growth_check(seed=2, replicates=5)
    (median,) = [line for line in ax.lines if line.get_linestyle() == "-"]
    np.testing.assert_array_equal(median.get_ydata(), table.query("quantile == 0.5 and n >= 10")["simulated"])


@pytest.mark.parametrize("counts", [[50, 20, 19, 10, 9, 1], [25, 3], [3, 2]])
def test_no_quantile_is_drawn_from_too_few_animals(counts, ax):
    codes = np.arange(len(counts)) < np.sum(np.arange(counts[0])[:, None] < counts, axis=1)[:, None]
    mass = np.where(codes, np.random.default_rng(0).normal(20, 2, codes.shape), np.nan)
    rows = [("mass", age, n, q, 20 + q, 20.0, 19.0, 21.0) for age, n in enumerate(counts) for q in (0.05, 0.5, 0.95)]
    columns = ["covariate", "age", "n", "quantile", "observed", "simulated", "lower", "upper"]
    data = mrr.Histories(codes.astype(int), covariates={"mass": mass})
    checks.growth(ax, pd.DataFrame(rows, columns=columns), data, "mass")
    marked = [age for line in ax.lines if line.get_marker() == "o" for age in line.get_xdata()]
    assert [marked.count(age) for age in range(len(counts))] == [3 if n >= 20 else int(n >= 10) for n in counts]
    assert len(points(ax, ".")) == sum(counts)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert ("model: 5% and 95%" in labels) == (counts[0] >= 20) and "a measurement" in labels


def test_residuals(small_fit):
    table, data = small_fit.residuals(), small_fit.data
    by_time, by_age, normal = (small_fit.plot_residuals(x=x, ax=Figure().subplots()) for x in ("time", "age", "normal"))
    np.testing.assert_allclose(points(by_time, "o")[:, 1].astype(float), table.groupby("time")["residual"].mean())
    age = table["time"] - table["id"].map(dict(zip(data.ids, data.times[data.first], strict=True)))
    np.testing.assert_allclose(points(by_age, "o")[:, 1].astype(float), table["residual"].groupby(age).mean())
    expected = stats.probplot(table["residual"], fit=False)
    np.testing.assert_allclose(points(normal, "."), np.transpose(expected), atol=0.01)


def test_very_many_residuals_are_thinned_but_keep_their_extremes():
    values = np.random.default_rng(0).normal(size=50_000)
    table = pd.DataFrame({"covariate": "mass", "time": 2001, "residual": values})
    for x in ("time", "normal"):
        checks.residuals(ax := Figure().subplots(), table, herd(), "mass", x)
        drawn = points(ax, ".")[:, 1]
        assert len(drawn) <= 6000 and (drawn.min(), drawn.max()) == (values.min(), values.max())


def test_convergence_is_relative_to_the_finest_grid_that_converged(small_fit, ax):
    table = pd.DataFrame([small_fit.params + k * small_fit.se for k in (0, -2, 0.5, np.nan)], [80, 10, 20, 99])
    table["loglik"] = [-5, -8, -4.9, np.nan]
    small_fit.plot_convergence(table=table, coefficients=["survival:mass"], ax=ax)
    assert labels(ax) == ["log-likelihood", "survival:mass"] and "m = 80" in ax.get_ylabel()
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[10, 3], [20, 0.1], [99, np.nan]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [2, 0.5, np.nan])
    assert "no convergence at m = 99" in ax.get_legend().get_title().get_text()


def test_one_animal(small_fit, ax):
    data = small_fit.data
    row = np.flatnonzero((data.last == data.first + 2) & ~data.recovered & (data.last < 7))[0]
    small_fit.plot_animal(str(data.ids[row]), ax=ax)
    own = small_fit.impute().query(f"id == {data.ids[row]}")
    (measured,) = [line for line in ax.lines if line.get_marker() == "o" and line.get_color() == "black"]
    np.testing.assert_array_equal(measured.get_ydata(), data.covariates["mass"][row, data.codes[row] == 1])
    heights = np.array([bar.get_height() for bar in ax.patches])
    np.testing.assert_allclose(heights / heights[0], own["alive"])
    hidden = own[~own["mass_measured"] & (own["alive"] >= 0.005)]
    bars = np.array(of_type(ax, LineCollection)[0].get_segments())
    np.testing.assert_allclose(bars[:, :, 1], hidden[["mass_lower", "mass_upper"]])


@pytest.mark.parametrize(
    ("name", "draw", "message"),
    [
        ("constant", lambda fit: fit.plot("survivl"), "Did you mean 'survival'"),
        ("constant", lambda fit: fit.plot([]), "Name a parameter"),
        ("constant", lambda fit: fit.plot(ax=[1, 2]), "one matplotlib Axes"),
        ("by class", lambda fit: fit.plot(x="mas"), "Did you mean 'mass'"),
        ("by class", lambda fit: fit.plot(level=95), "level="),
        ("random effects", lambda fit: fit.plot("survival.time_sd"), "not a function of 'time'"),
        ("constant", lambda fit: fit.plot_growth(), "no continuous"),
        ("trinomial", lambda fit: fit.plot_residuals(), "trinomial"),
        ("trinomial", lambda fit: fit.plot_animal(1), "trinomial"),
        ("mass and states", lambda fit: fit.plot_growth("site"), "The choices are: mass"),
        ("by class", lambda fit: fit.plot_residuals(x="year"), "time, age, normal"),
        ("by class", lambda fit: fit.plot_animal("nobody"), "No animal has the id 'nobody'"),
        ("by class", lambda fit: fit.plot_convergence(coefficients=["x"]), "No coefficient 'x'"),
        ("by class", lambda fit: fit.plot_convergence(table=pd.DataFrame()), "table= takes"),
    ],
)
def test_bad_requests_are_explained_and_leave_no_figure(name, draw, message):
    before = pyplot.get_fignums()
    with pytest.raises((mrr.ModelError, mrr.DataError), match=message):
        draw(family(name))
    assert pyplot.get_fignums() == before
