"""Values as reticulate hands them over. tests/test_r.py runs R itself."""

import sys
import warnings
from datetime import date
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from mrr_jax.api.replicates import plan_of

NA = True
NA_INTEGER = -(2**31)
CODES = [[1, 0, 1], [1, 1, 0], [0, 1, 1]]


@pytest.fixture
def in_r(monkeypatch):
    monkeypatch.setitem(sys.modules, "rpycall", ModuleType("rpycall"))


def curves(fit, **options):
    from matplotlib.figure import Figure

    return [str(line.get_xydata()) for line in fit.plot_curves(ax=Figure().subplots(), **options).lines]


# Each takes a fit and the type of its numbers, and gives something that can be compared.
WHOLE = {
    "Grid": lambda fit, n: repr(mrr.Grid(n(50))),
    "mixtures": lambda fit, n: repr(mrr.Model(mixtures=n(2))),
    "fixed": lambda fit, n: repr(mrr.Model(fixed={"recapture": {n(3): 0, ("site=C", n(4)): 0}})),
    "forbidden": lambda fit, n: repr(mrr.States(forbidden=[(n(1), n(2), n(2003))], unobservable=n(3))),
    "flock": lambda fit, n: mrr.datasets.flock(n_animals=n(20), n_occasions=n(9), seed=n(1)),
    "scenario": lambda fit, n: mrr.datasets.scenario(n(2), n_animals=n(20), seed=n(1)),
    "subset": lambda fit, n: fit.data.subset([n(0), n(4)]),
    "ids": lambda fit, n: repr(mrr.Histories(CODES, ids=[n(7), n(8), n(9)], counts=[n(2)] * 3).ids),
    "simulate": lambda fit, n: fit.simulate(seed=n(1)),
    "max_iterations": lambda fit, n: fit.model.fit(fit.data, max_iterations=n(500)).converged,
    "workers": lambda fit, n: repr(plan_of(4, n(2), None, None, None, None)),
    "bootstrap": lambda fit, n: fit.bootstrap(n(2), seed=n(1), batched=False).params.round(4).to_json(),
    "goodness": lambda fit, n: str(fit.goodness_of_fit(n(20), seed=n(1))),
    "growth": lambda fit, n: str(fit.growth_check(replicates=n(20), seed=n(1))),
    "curves": lambda fit, n: curves(fit, n=n(2), seed=n(1)),
    "animals": lambda fit, n: curves(fit, animals=n(3)),
    "predict": lambda fit, n: fit.predict(time=n(3), mass=n(20))["estimate"].tolist(),
    "survivorship": lambda fit, n: fit.survivorship(start=n(2), horizon=n(2), mass=20)["estimate"].tolist(),
}


@pytest.mark.filterwarnings("ignore::mrr_jax.errors.FitWarning")
@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_float_is_as_good_as_an_int(name, small_fit):
    assert WHOLE[name](small_fit, float) == WHOLE[name](small_fit, int)


@pytest.mark.parametrize("value", [2.5, np.nan, np.inf, 1e300, NA_INTEGER, "2"])
def test_other_numbers_are_still_refused(value, small_fit):
    for call in (
        mrr.Grid,
        small_fit.bootstrap,
        lambda x: mrr.Model(mixtures=x),
        lambda x: small_fit.simulate(seed=x),
        lambda x: small_fit.data.subset([x]),
    ):
        with pytest.raises((mrr.ModelError, mrr.DataError)):
            call(value)


def test_a_numbered_level_may_be_a_float():
    sites = pd.Categorical(["1", "2"] * 3)
    data = mrr.Histories(CODES * 2, counts=[5, 7, 4, 9, 3, 8], attributes={"site": sites})
    with warnings.catch_warnings(action="ignore"):
        fit = mrr.Model(survival="site").fit(data)
        assert fit.predict(site=2.0)["estimate"].tolist() == fit.predict(site="2")["estimate"].tolist()


def test_an_id_that_was_read_as_text_may_be_a_float(small_fit, tmp_path):
    small_fit.data.write(tmp_path / "captures.csv")
    fit = small_fit.model.fit(mrr.read(tmp_path / "captures.csv"), start=small_fit.params)
    assert curves(fit, animals=3.0) == curves(fit, animals="3") != curves(fit, animals="4")


def test_one_value_stands_for_a_list_of_one():
    assert mrr.Classes(15.0) == mrr.Classes([15])
    assert mrr.Histories(CODES).subset(1.0) == mrr.Histories(CODES).subset([1])
    one = mrr.Histories([[1, 1]], intervals=2.0, counts=3.0, ids="a", attributes={"sex": "F"})
    assert one == mrr.Histories([[1, 1]], intervals=[2], counts=[3], ids=["a"], attributes={"sex": ["F"]})


@pytest.mark.parametrize("na", [NA, NA_INTEGER, np.nan])
def test_na_is_never_an_options_number(na, small_fit, in_r):
    for call in (
        lambda: mrr.Model(fixed={"recapture": {"3": na}}),
        lambda: mrr.Model(fixed={"survival:mass": na}),
        lambda: mrr.Model(age_classes={"young": 0, "old": na}),
        lambda: mrr.Classes(na),
        lambda: mrr.Grid(na),
        lambda: mrr.Grid(50, range=[na, 40]),
        lambda: mrr.Histories(CODES, initial_age=na),
        lambda: mrr.Histories([[1, 1]], intervals=na),
        lambda: small_fit.bootstrap(na),
        lambda: mrr.compare({"a": small_fit, "b": small_fit}, c_hat=na),
        lambda: small_fit.predict(mass=na),
        lambda: small_fit.predict(mass=[20, na]),
        lambda: small_fit.survivorship(mass=na),
        lambda: small_fit.survivorship(horizon=na),
        lambda: small_fit.model.simulate(small_fit.data, dict(small_fit.params) | {"survival:mass": na}),
    ):
        with pytest.raises((mrr.ModelError, mrr.DataError)):
            call()


@pytest.mark.parametrize("kind", [list, np.array, lambda x: np.array(x, float), lambda x: np.array(x, object)])
def test_a_missing_integer_is_missing_in_any_container(kind):
    mass = kind([[20, NA_INTEGER, 22], [18, 19, NA_INTEGER], [NA_INTEGER, 17, NA_INTEGER]])
    data = mrr.Histories(CODES, covariates={"mass": mass}, attributes={"litter": kind([1, NA_INTEGER, 3])})
    np.testing.assert_array_equal(data.covariates["mass"], [[20, np.nan, 22], [18, 19, np.nan], [np.nan, 17, np.nan]])
    np.testing.assert_array_equal(data.attributes["litter"], [1, np.nan, 3])


def read(table, **options):
    return mrr.read(table, census="06-01", attributes=[name for name in table if name == "twin"], **options)


def captures(**columns):
    days = [date(2001, 6, 1), date(2002, 6, 1)] * 2
    return pd.DataFrame({"id": [1.0, 1.0, 2.0, 2.0], "date": days} | columns)


@pytest.mark.parametrize(
    ("name", "cells", "remedy"),
    [
        ("twin", [True, True, False, False], "as.integer"),
        ("date", pd.to_datetime(["2001-05-31 22:00", "2002-05-31 22:00"] * 2), "format"),
    ],
)
def test_columns_that_reticulate_alters_are_doubted(name, cells, remedy, request):
    table = captures(**{name: cells})
    with warnings.catch_warnings(action="error"):
        read(table)
        request.getfixturevalue("in_r")
        read(table, trust=name)
        read(captures(date=pd.to_datetime(["2001-06-01", "2002-06-01"] * 2)))
    with pytest.warns(mrr.DataWarning, match=f"'{name}'.*{remedy}"):
        read(table)


def test_in_python_itself_true_may_stand_for_1():
    data = mrr.Histories(CODES)
    as_true, as_1 = (mrr.Model(fixed={"survival": one}).likelihood(data) for one in (True, 1))
    assert as_true.value(as_true.start) == as_1.value(as_1.start)
