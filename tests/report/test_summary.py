"""What the summary says, in what order, and what it folds away."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mrr_jax as mrr
from tests.families import MODELS, family, made_up


def section(name, heading):
    return next(x for x in family(name).summary().sections if x.heading.startswith(heading))


def test_the_error_is_given_on_its_natural_scale_by_class():
    table = section("error", "Measurement error of mass").table
    log_sds = family("error").params[["mass.error_sd:Intercept", "mass.error_sd:sex[T.M]"]].cumsum()
    assert table["sex"].tolist() == ["F", "M"]
    np.testing.assert_allclose(table["estimate"], np.exp(log_sds))


def test_the_loading_is_explained_by_the_effect_that_is_shared():
    loading = section("own curves", "Loading")
    assert "one sd above the mean in the asymptote of mass" in loading.lines[0]
    assert loading.table["estimate"].tolist() == [family("own curves").params["mass.initial.id_loading:Intercept"]]


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("own curves", "mass.rate.id_sd: between animals, in the log growth rate of mass"),
        ("growth by year", "mass.rate.time_sd: between occasions, in the log growth rate of mass"),
        ("random effects", "recapture.id_sd: between animals, in recapture, on the logit scale"),
    ],
)
def test_each_effect_is_named_in_plain_words(name, line):
    assert line in section(name, "Standard deviations").lines


@cache
def long_study():
    model = mrr.Model(survival="mass", recapture="time", recovery="time")
    return made_up(model, mrr.datasets.flock(n_animals=200, n_occasions=14, seed=1))


def on_boundary(fit, names):
    """The fit with a flat direction for each of these coefficients, and none that moves another."""
    axes = np.eye(fit._bound.size)
    flat = axes[fit._bound.named][fit.params.index.isin(names)].T
    uncertainty = replace(fit._uncertainty, boundary=flat)
    return mrr.Fit(fit._bound, replace(fit._estimate, uncertainty=uncertainty))


def tables(fit, **options):
    return {x.heading: x.table for x in fit.summary(**options).sections}


def test_survival_comes_first_but_for_warnings():
    fit = family("attribute")
    assert list(tables(fit))[:3] == ["How survival depends on birth", "Survival probability", "Data"]
    slopes = tables(fit)["How survival depends on birth"]
    assert slopes["coefficient"].tolist() == ["survival:birth", "survival:birth:sex[T.M]"]
    failed = mrr.Fit(fit._bound, replace(fit._estimate, problem="it stalled"))
    assert str(failed.summary()).splitlines()[3].startswith("  The fit did not converge")
    assert next(iter(tables(family("constant")))) == "Survival probability"


def test_many_years_are_folded_and_named():
    fit = long_study()
    for text in (str(fit.summary()), fit._repr_html_()):
        assert "time[T." not in text and "12 of recapture by time; 12 of recovery by time" in text
        assert "all_rows=True" in text and "lowest and highest of 13 rows" in text
    by_year = fit.predict("recapture")["estimate"]
    assert sorted(tables(fit)["Recapture probability"]["estimate"]) == [by_year.min(), by_year.max()]
    whole = tables(fit, all_rows=True)
    assert whole["Coefficients"]["coefficient"].tolist() == fit.params.index.tolist()
    assert len(whole["Recapture probability"]) == 13 and "all_rows" not in fit.summary(all_rows=True)


def test_folding_hides_no_boundary():
    fit = on_boundary(long_study(), ["recapture:time[T.1990]"])
    assert tables(fit)["Coefficients"].set_index("coefficient")["note"]["recapture:time[T.1990]"] == "boundary"
    assert tables(fit)["Recapture probability"].set_index("time")["note"][1990] == "boundary"
    every_year = on_boundary(fit, fit.params.filter(like="recovery:time").index)
    assert "12 of recovery by time (all: boundary)" in every_year.summary()


@pytest.mark.parametrize("name", MODELS)
def test_it_fits_80_columns(name):
    assert max(map(len, str(family(name).summary()).splitlines())) <= 80


def lead_of(survival):
    data = mrr.datasets.flock(n_animals=200, n_occasions=5, seed=1)
    random = np.random.default_rng(0)
    attributes = {"x": random.normal(5, 1, 200), "w": random.normal(9, 1, 200), "z": random.normal(size=200)}
    attributes["site"] = [f"s{k % 12:02}" for k in range(200)]
    fit = made_up(mrr.Model(survival=survival), mrr.Histories(data.codes, attributes=attributes))
    return next((x for x in fit.summary().sections if x.heading.startswith("How survival")), None)


@pytest.mark.parametrize("terms", ["x*w", "x + I(x**2)", "x + log(x)", "x + x:w", "ns(x, 2)"])
def test_a_coefficient_that_is_no_slope_on_its_own_does_not_lead(terms):
    assert lead_of(terms) is None
    lead = lead_of(f"z + {terms}")
    assert lead.table["coefficient"].tolist() == ["survival:z"] and "also depends on x" in lead.lines[-1]


def test_the_lead_has_every_sites_slope_and_names_the_reference():
    contrasts = lead_of("site*x")
    assert len(contrasts.table) == len(lead_of("0 + site + site:x").table) == 12
    assert "that for site s00" in contrasts.lines[1]
