"""Posteriors of three-occasion studies against quadrature; warnings, refusals and the command."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special, stats

import mrr_jax as mrr
from mrr_jax.cli.main import main

distributions = pytest.importorskip("numpyro.distributions")
pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::mrr_jax.errors.ConvergenceWarning")

CODES = [[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [0, 1, 1], [0, 1, 0]]
USUAL, NEVER_MISSED = [20, 25, 9, 46, 30, 40], [20, 25, 0, 46, 30, 40]
SIZE = {"seed": 1, "chains": 2, "draws": 1000}
AXIS = np.linspace(-12, 12, 801)
DEFAULT = stats.norm(0, 2.5).logpdf


def birds(counts):
    kept = np.flatnonzero(counts)
    return mrr.Histories(np.array(CODES)[kept], counts=np.array(counts)[kept])


def loglik(counts, s1, p1, s2, p2):
    s1, p1, s2, p2 = map(special.expit, (s1, p1, s2, p2))
    again = s2 * p2
    chances = [s1 * p1 * again, s1 * p1 * (1 - again), s1 * (1 - p1) * again]
    return sum(n * np.log(p) for n, p in zip(counts, [*chances, 1 - sum(chances), again, 1 - again], strict=True))


def check(row, values, log_density):
    weights = special.softmax(log_density)
    mean = (weights * values).sum()
    assert row["ess"] > 150 and abs(row["mean"] - mean) < 4 * row["mcse"]
    assert row["sd"] == pytest.approx(np.sqrt((weights * (values - mean) ** 2).sum()), rel=0.15)


@pytest.fixture(scope="module")
def fit():
    return mrr.Model().fit(birds(USUAL))


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.sample(**SIZE)


@pytest.mark.core
@pytest.mark.parametrize("method", ["grid", "impute"])
def test_a_boundary_estimate_gets_the_exact_posterior(method):
    posterior = mrr.Model().fit(birds(NEVER_MISSED)).sample(method=method, **SIZE)
    s, p = np.meshgrid(AXIS, AXIS)
    density = loglik(NEVER_MISSED, s, p, s, p) + DEFAULT(s) + DEFAULT(p)
    check(posterior.summary().loc["survival:Intercept"], s, density)
    check(posterior.summary().loc["recapture:Intercept"], p, density)
    row = posterior.cross_check().loc["recapture:Intercept"]
    assert row.note == "boundary" and not row.disagrees and "not compared" in str(posterior)


def test_only_differences_beyond_the_limits_are_flagged(fit, posterior):
    drawn, named = posterior._draws, fit._bound.named
    table = posterior.summary()
    standard = (drawn.coefficients - table["mean"].to_numpy()) / table["sd"].to_numpy()
    for shift, ratio, notes in (
        ([0.25, -0.5], 1, ["", "mean differs"]),
        (0, [0.85, 1.4], ["", "sd differs"]),
    ):
        theta = drawn.theta.copy()
        theta[..., named] = fit.params.to_numpy() + fit.se.to_numpy() * (standard * ratio + shift)
        table = replace(posterior, _draws=replace(drawn, theta=theta)).cross_check()
        assert table.note.tolist() == notes and table.disagrees.tolist() == [False, True]


def test_own_priors_replace_the_defaults_and_disagreement_is_flagged(fit):
    own = {"survival:Intercept": distributions.Uniform(1.0, 2.0), "recapture": distributions.Cauchy(0.0, 1.0)}
    posterior = fit.sample(priors=own, **SIZE)
    s, p = np.meshgrid(np.linspace(1, 2, 2001), AXIS)
    density = loglik(USUAL, s, p, s, p) + stats.cauchy.logpdf(p)
    check(posterior.summary().loc["survival:Intercept"], s, density)
    check(posterior.summary().loc["recapture:Intercept"], p, density)
    assert posterior.cross_check().loc["survival:Intercept", "note"] == "mean differs"
    assert "DISAGREEMENT" in str(posterior) and "your own for survival:Intercept" in posterior._repr_html_()


def test_confounded_and_fixed_coefficients():
    fixed = {"survival:time[1]": 0.4, "recapture:time[2]": 0.7}
    fit = mrr.Model(survival="0 + time", recapture="0 + time", fixed=fixed).fit(birds(USUAL))
    posterior, (s, p) = fit.sample(**SIZE), np.meshgrid(AXIS, AXIS)
    table, density = posterior.summary(), loglik(USUAL, 0.4, 0.7, s, p) + DEFAULT(s) + DEFAULT(p)
    check(table.loc["survival:time[2]"], s, density)
    assert table.loc["survival:time[1]", ["mean", "sd"]].tolist() == [0.4, 0]
    assert posterior.cross_check().note.tolist() == ["fixed", "confounded", "fixed", "confounded"]
    assert "survival:time[1]" not in str(posterior.warnings)


def test_time_effects_are_sampled():
    fit = mrr.Model(survival="(1|time)", fixed={"survival:Intercept": -0.3, "recapture": 0.7}).fit(birds(USUAL))
    posterior, p = fit.sample(**SIZE), special.logit(0.7)
    log_sd, z1, z2 = np.meshgrid(np.linspace(-5, 3, 60), *[np.linspace(-5, 5, 201)] * 2, indexing="ij")
    u1, u2 = (np.clip(np.exp(log_sd) * z, -20, 20) for z in (z1, z2))
    density = loglik(USUAL, u1 - 0.3, p, u2 - 0.3, p) - (z1**2 + z2**2 + (log_sd - np.log(0.5)) ** 2) / 2
    check(posterior.summary().loc["survival.time_sd:Intercept"], log_sd, density)
    effects = posterior.to_arviz(log_likelihood=False).posterior["survival.time_effect"].values
    assert effects[..., 0].mean() == pytest.approx((special.softmax(density) * u1).sum(), abs=0.03)


@pytest.mark.core
def test_arviz_gets_chains_draws_and_one_value_per_animal(fit, posterior):
    data = posterior.to_arviz()
    assert data.posterior["survival:Intercept"].shape == data.sample_stats["diverging"].shape == (2, 1000)
    pointwise = data.log_likelihood["history"]
    assert dict(pointwise.sizes) == {"chain": 2, "draw": 1000, "animal": sum(USUAL)}
    s, p = posterior.draws.loc[(1, 5)]
    assert pointwise.values[1, 5].sum() == pytest.approx(loglik(USUAL, s, p, s, p))


def test_seeds_and_short_chains(fit):
    with pytest.warns(mrr.ConvergenceWarning, match="effective sample size"):
        a, b, c = (fit.sample(seed=seed, chains=1, draws=20) for seed in (3, 3, 4))
    assert a.draws.equals(b.draws) and not a.draws.equals(c.draws)


def test_divergences_and_unmixed_chains_are_reported(fit, posterior):
    with pytest.warns(mrr.ConvergenceWarning, match="diverged"):
        assert fit.sample(seed=1, chains=1, draws=200, target_accept=0.02).divergences > 0
    apart = posterior._draws.theta + np.array([0, 1])[:, None, None]
    assert "not mixed" in str(replace(posterior, _draws=replace(posterior._draws, theta=apart)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "imputed"}, "Did you mean 'impute'"),
        ({"draws": 0}, "draws= must be"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"priors": {"survivl": distributions.Normal()}}, "Did you mean 'survival'"),
        ({"priors": {"survival": (0, 1)}}, "numpyro distribution"),
        ({"priors": {"survival": distributions.Poisson(1.0)}}, "continuous"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(mrr.ModelError, match=message):
        fit.sample(**options)


def test_the_command(fit, tmp_path):
    birds(USUAL).write(file := tmp_path / "birds.csv")
    arguments = ["fit", str(file), "--bayes", "--bayes-draws", "50", "--bayes-seed", "2"]
    text, as_json = (CliRunner().invoke(main, arguments + more) for more in ([], ["--json"]))
    assert text.exit_code == 0 and "Maximum likelihood beside the posterior" in text.stdout
    assert "effective sample size" in text.stderr
    printed = json.loads(as_json.stdout)["posterior"]["params"]["survival:Intercept"]
    assert printed["mean"] == pytest.approx(fit.sample(seed=2, draws=50).draws["survival:Intercept"].mean(), 0.01)
    assert "Add --bayes" in CliRunner().invoke(main, ["fit", str(file), "--bayes-draws", "50"]).stderr


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match=r'pip install .*"numpyro>='):
        fit.sample()
    result = CliRunner().invoke(main, ["fit", "unread.csv", "--bayes"])
    assert result.exit_code == 2 and '"numpyro>=' in result.stderr
