"""Files that an earlier release wrote from simulated data. Never regenerate them: users have such files too.

version1.json is Model(survival="mass") fitted to datasets.scenario(3, seed=1). The other two have made-up
coefficients, and between them use most of what a model can say. The numbers here are from the day of saving.
version2.json is a fit of von Bertalanffy growth on an automatic grid. version2_effects.json has
made-up coefficients.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mrr_jax as mrr
from mrr_jax.fitting.refitting import refit

FIXTURES = Path(__file__).parent / "fixtures"
LATER_SESSION = """
import json, sys, warnings
import mrr_jax as mrr

mrr.enable_cache()
warnings.simplefilter("error", mrr.FitWarning)
fit = mrr.load(sys.argv[1])
results = {
    "predicted": fit.predict(mass=[10, 20]).to_dict("list"),
    "compared": mrr.compare({"saved": fit, "new": fit.model.fit(fit.data)}).to_dict("list"),
    "imputed": fit.impute()[["alive", "mass_mean"]].sum().tolist(),
    "replicates": fit.bootstrap(3, seed=1).params.to_numpy().tolist(),
}
print(json.dumps(results))
"""


@pytest.mark.core
def test_a_new_process_predicts_compares_imputes_and_bootstraps():
    command = [sys.executable, "-c", LATER_SESSION, str(FIXTURES / "version1.json")]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    found, fresh = json.loads(done.stdout), mrr.Model(survival="mass").fit(mrr.load(command[-1]).data)
    np.testing.assert_allclose(found["predicted"]["estimate"], [0.3011728209540937, 0.6644228062185388], 1e-12)
    np.testing.assert_allclose(found["predicted"]["se"], [0.03674204479625679, 0.023137285269709623], 1e-8)
    np.testing.assert_allclose(found["compared"]["loglik"], -2440.363005352104, rtol=0, atol=1e-3)
    assert found["compared"]["n_params"] == [9, 9]
    np.testing.assert_allclose(found["imputed"], fresh.impute()[["alive", "mass_mean"]].sum(), 1e-4)
    np.testing.assert_allclose(found["replicates"], fresh.bootstrap(3, seed=1).params, rtol=0, atol=1e-3)


@pytest.mark.core
@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        (
            "version1_states.json",
            {"mass": "15..20", "birth": 2, "age_class": "old"},
            [0.6536726346513883, 0.018347606377429354],
        ),
        ("version1_correlated.json", {"mass": 15}, [0.6675524546291006, 0.07705953659234205]),
    ],
)
def test_splines_states_mixtures_and_random_effects_keep_their_meaning(name, values, expected):
    found = mrr.load(FIXTURES / name).predict(time=2002, load=0.5, **values)
    np.testing.assert_allclose(found[["estimate", "se"]].iloc[0], expected, 1e-8)


def test_exact_ages_and_a_growth_curve_keep_their_meaning(tmp_path):
    fit = mrr.load(FIXTURES / "version1_dated.json")
    fit.save(tmp_path / "again.json")
    for one in (fit, mrr.load(tmp_path / "again.json")):
        np.testing.assert_allclose(one.predict().estimate, [0.7332432237492564, 0.921005019337033], 1e-12)
        np.testing.assert_allclose(one.params.iloc[3:5], [19.628139521003234, -0.5987695334429544], 1e-12)
        np.testing.assert_allclose(one.se.iloc[3:5], [0.6079174703813224, 0.3583958030591003], 1e-12)
        assert "ages from exact dates" in one.warnings[0]


def test_a_fit_keeps_its_grid_and_is_refitted_on_it():
    fit = mrr.load(FIXTURES / "version2.json")
    assert fit.grid == mrr.Grid(16, range=(8.437249781003228, 32.0219366580602))
    assert "grid for mass: 16 points" in str(fit.summary()) and "was needed" not in str(fit.summary())
    np.testing.assert_allclose(fit.predict(mass=[10, 20]).se, [0.08414434437462126, 0.03428853612286844], 1e-8)
    again = refit(fit._bound, fit._estimate, fit.data)
    assert again.quadrature.grids == (fit.grid,)
    # On Gauss-Hermite points it is 2e-4 higher.
    assert again.loglik == pytest.approx(-680.4180779778796, abs=1e-6)


@pytest.mark.parametrize("name", ["version2.json", "version2_effects.json"])
def test_a_model_without_later_options_is_written_as_it_was(name, tmp_path):
    mrr.load(FIXTURES / name).save(tmp_path / name)
    old = json.loads((FIXTURES / name).read_text(encoding="utf-8"))
    new = json.loads((tmp_path / name).read_text(encoding="utf-8"))
    for document in (old, new):
        del document["software"], document["sha256"]
        del document["estimate"]["coefficients"]  # converted again, so another machine may round them differently
        for check in document["witnesses"].values():
            del check["values"]  # likewise
    assert new == old


def test_a_checkpoint_of_a_growth_curve_resumes(tmp_path):
    checkpoint = shutil.copy(FIXTURES / "version1_growth_checkpoint.jsonl", tmp_path)
    fit = mrr.Model(covariates={"mass": mrr.VonBertalanffy()}).fit(mrr.load(FIXTURES / "version1_dated.json").data)
    resumed = fit.bootstrap(3, seed=1, method="animals", checkpoint=checkpoint).params
    np.testing.assert_allclose(resumed["mass.asymptote:Intercept"][:2], [19.746682681902907, 19.85524203484259], 1e-12)
    np.testing.assert_allclose(resumed, fit.bootstrap(3, seed=1, method="animals").params, atol=1e-3)
