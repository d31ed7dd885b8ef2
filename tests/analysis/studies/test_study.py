import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mrr_jax as mrr
from benchmarks import simulation_study as table_2
from mrr_jax.runtime import compiling
from mrr_jax.runtime.cache import directory_in_use

Z, SLOPE = stats.norm.ppf(0.95), "survival:group[T.b]"


@pytest.fixture(scope="module")
def trial(known_fates):
    def simulate(seed, n=(50, 40), p=(0.6, 0.4)):
        survivors = np.random.default_rng(seed).binomial(n, p)
        return known_fates(survivors, n - survivors)

    return simulate


@pytest.mark.core
def test_every_figure_matches_the_two_by_two_table(trial, binomial):
    truth = special.logit(0.4) - special.logit(0.6)
    models = {"group": binomial("group"), "constant": binomial()}
    result = mrr.study(trial, models, 40, truth={SLOPE: truth}, seed=1, level=0.9)
    cells = np.array([trial(seed).counts for seed in result.seeds])
    estimate, se = np.log(cells) @ [-1, 1, 1, -1], np.sqrt((1 / cells).sum(axis=1))
    relative, coverage = estimate / truth - 1, np.mean(abs(estimate - truth) < Z * se)
    expected = {
        "n": 40,
        "bias": estimate.mean() - truth,
        "bias_mcse": stats.sem(estimate),
        "sd": estimate.std(ddof=1),
        "rmse": np.sqrt(np.mean((estimate - truth) ** 2)),
        "relative_bias": relative.mean(),
        "relative_bias_lower": np.quantile(relative, 0.025),
        "relative_bias_upper": np.quantile(relative, 0.975),
        "width": 2 * Z * se.mean(),
        "median_width": 2 * Z * np.median(se),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / 40),
        "power": np.mean(abs(estimate) > Z * se),
    }
    assert result.performance.index.tolist() == [("group", SLOPE)]
    assert result.performance.iloc[0][list(expected)].to_dict() == pytest.approx(expected, abs=1e-4)
    g = [stats.chi2_contingency(x.reshape(2, 2), False, "log-likelihood").statistic for x in cells]
    wins = np.mean(np.array(g) > 2)
    assert 0 < wins < 1 and result.models["aic_choice"].tolist() == pytest.approx([wins, 1 - wins])
    assert SLOPE in result.summary() and result.warnings == ()


def test_boundaries_and_failures_are_counted(trial, binomial):
    def simulate(seed):
        if seed % 5 == 0:
            raise mrr.DataError("The traps were lost.")
        return trial(seed, n=(6, 40), p=(0.8, 0.5))

    with pytest.warns(mrr.FitWarning) as caught:
        result = mrr.study(simulate, {"a": binomial("group"), "b": binomial()}, 25, seed=2)
    usable = [seed for seed in result.seeds if seed % 5]
    edge = sum(len(simulate(seed).counts) < 4 for seed in usable)
    assert 0 < edge < len(usable) < 25
    counts = result.models.loc["a", ["n_failed", "n_boundary", "n_compared"]].tolist()
    assert counts == [25 - len(usable), edge, len(usable)]
    row = result.performance.loc["a", SLOPE]
    assert row["n"] == len(usable) - edge and row[["bias", "coverage"]].isna().all()
    assert result.estimates["estimate"].abs().max() < 5
    messages = " ".join(str(warning.message) for warning in caught)
    assert "The traps were lost" in messages and f"{SLOPE} ({edge})" in messages


def test_each_fit_is_what_model_fit_gives_and_only_like_is_compared(small_fit, small_data):
    models = {
        "mass": small_fit.model,
        "flat": mrr.Model(survival="mass", fixed={"survival:mass": 0.0}),
        "tri": (small_fit.model, {"method": "trinomial"}),
    }
    mrr.study(small_fit.simulate, models, 1, seed=1)
    before = compiling.count()
    result = mrr.study(small_fit.simulate, models, 6, truth=small_fit.params[:2], seed=1)
    assert compiling.count() == before
    assert result.models["rivals"].tolist() == ["flat", "mass", ""]
    np.testing.assert_array_equal(result.models["aic_choice"], [1, 0, np.nan])
    data = small_fit.simulate(seed=result.seeds[5])
    for name, method in (("mass", "full"), ("tri", "trinomial")):
        afresh = small_fit.model.fit(data, method=method)
        found = result.estimates.query(f"replicate == 5 and model == '{name}'").set_index("coefficient")
        np.testing.assert_allclose(found["se"], afresh.se, rtol=1e-3)
        assert (abs(found["estimate"] - afresh.params) < 1e-3 * afresh.se)[afresh.se.notna()].all()
        assert result.fits.query("replicate == 5 and model == @name")["aic"].item() == pytest.approx(
            afresh.aic, abs=2e-3
        )


def test_scales_and_levels_are_each_data_sets_own(binomial):
    def simulate(seed):
        random = np.random.default_rng(seed)
        sites = random.permutation(list("abcd"))[:2]
        attributes = {"x": random.normal(5, random.uniform(1, 3), 60), "site": np.resize(sites, 60)}
        return mrr.Histories(np.column_stack([np.ones(60), random.integers(1, 3, 60)]), attributes=attributes)

    models = {"scale": binomial("scale(x)"), "site": binomial("site")}
    with pytest.warns(mrr.FitWarning, match="gave no estimate"):
        result = mrr.study(simulate, models, 5, seed=1)
    for (number, name), found in result.estimates.groupby(["replicate", "model"]):
        expected = models[name].fit(simulate(result.seeds[number])).params
        assert dict(zip(found["coefficient"], found["estimate"], strict=True)) == pytest.approx(
            dict(expected), abs=1e-5
        )


def test_resuming_and_batches(trial, binomial, tmp_path):
    run = partial(mrr.study, models=binomial("group"), seed=1)
    path, whole = tmp_path / "study.jsonl", run(trial, n=6)
    run(trial, n=3, checkpoint=path)
    pd.testing.assert_frame_equal(run(trial, n=6, checkpoint=path).estimates, whole.estimates)
    pd.testing.assert_frame_equal(run(trial, n=6, batched=True).estimates, whole.estimates, atol=1e-5)
    with pytest.raises(mrr.ModelError, match="differs in simulated data"):
        run(partial(trial, p=(0.6, 0.42)), n=6, checkpoint=path)


def test_bad_input(trial, binomial):
    model, noise = binomial("group"), np.random.default_rng(0)
    for simulate, models, options, message in [
        (trial(1), model, {}, "must be a function"),
        (lambda: trial(1), model, {}, "takes seed="),
        (lambda seed: "data.csv", model, {}, "must return Histories"),
        (lambda seed: trial(1), model, {}, "ignores the seed"),
        (lambda seed: trial(noise), model, {}, "two data sets for one seed"),
        (trial, [model], {}, "dict of them"),
        (trial, {"a": "mass"}, {}, "'a' must be a Model"),
        (trial, {"a": (model, {"metod": "full"})}, {}, "Did you mean 'method'"),
        (trial, {"a": binomial("grup")}, {}, "Model 'a': .*grup"),
        (trial, model, {"truth": {"survival:group": 1}}, "none of the models has"),
        (trial, model, {"truth": {SLOPE: np.nan}}, "finite number"),
    ]:
        with pytest.raises(mrr.ModelError, match=message):
            mrr.study(simulate, models, 3, seed=1, **options)


def test_the_papers_table(tmp_path):
    cache = directory_in_use()
    words = f"--replicates 4 --scenarios 3 --workers 1 --out {tmp_path / 'table'} --cache {cache}"
    status = table_2.main(words.split())
    result = json.loads((tmp_path / "table.json").read_text(encoding="utf-8"))
    assert status == (not all(check["met"] for check in result["criteria"]))
    assert "| 3 | HMM-C |" in (tmp_path / "table.md").read_text(encoding="utf-8")
    table, fits = pd.DataFrame(result["coefficients"]), pd.DataFrame(result["fits"])
    assert fits.set_index("model").loc["HMM-C", "aic_choice"] == 1
    np.testing.assert_allclose(table.query("model == 'HMM-C'")["width"], [1.46, 0.08], rtol=0.15)

    def met(table, fits):
        return [check["met"] for check in table_2.criteria(table, fits)]

    same = table.assign(width=table["paper_width"], coverage=table["paper_coverage"], n=500)
    assert met(same, fits) == [True] * 4
    is_documented = (same["model"] == "Tri") & (same["coefficient"] == table_2.INTERCEPT)
    assert met(same.assign(coverage=same["coverage"].mask(is_documented, 0.916)), fits) == [True] * 4
    assert not all(met(same.assign(coverage=same["coverage"].mask(is_documented, 0.8)), fits))
    assert "scenario 3, Tri" in result["documented_differences"][0]
    worse = same.assign(width=1.06 * same["width"], coverage=0.85)
    assert met(worse, fits.assign(aic_choice=0.99, n_failed=1)) == [False] * 4
