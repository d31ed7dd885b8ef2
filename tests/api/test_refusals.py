"""Absurd sizes and MARK's names are refused at once, with advice."""

import itertools
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.api.replicates import plan_of
from mrr_jax.cli.main import main

SAVED = Path(__file__).parents[1] / "storage" / "fixtures" / "version1.json"
RECORDS = "id,year\na,2015\na,2016\nb,2015\nb,2017\n"
HUGE = 10**15  # were it not refused, no allocation of this size could succeed
ABSURD = {
    "bootstrap": lambda fit: fit.bootstrap(HUGE),
    "workers": lambda fit: fit.bootstrap(2, workers=HUGE),
    "study": lambda fit: mrr.study(fit.simulate, fit.model, HUGE),
    "goodness": lambda fit: fit.goodness_of_fit(HUGE),
    "growth": lambda fit: fit.growth_check(replicates=HUGE),
    "quantiles": lambda fit: fit.growth_check(quantiles=itertools.repeat(0.5)),
    "grids": lambda fit: fit.convergence(range(10, HUGE)),
    "draws": lambda fit: fit.sample(draws=HUGE),
    "warmup": lambda fit: fit.sample(warmup=HUGE),
    "chains": lambda fit: fit.sample(chains=HUGE),
    "predict": lambda fit: fit.predict(mass=range(HUGE)),
    "predict, beyond len()": lambda fit: fit.predict(mass=range(10**30)),
    "predict at": lambda fit: fit.predict(at={"mass": range(HUGE)}),
    "predict at, crossed": lambda fit: fit.predict(at={"Time": range(10**6)}, mass=range(10**5)),
    "average": lambda fit: mrr.model_average([fit], mass=range(HUGE)),
    "life table": lambda fit: fit.survivorship(during=range(HUGE)),
    "scenario": lambda fit: mrr.datasets.scenario(1, n_animals=HUGE),
    "flock": lambda fit: mrr.datasets.flock(n_occasions=HUGE),
    "simulate": lambda fit: mrr.Model().simulate(mrr.Histories([[1, 1]], counts=[10**12]), [0, 0]),
}


@pytest.fixture(scope="module")
def fit():
    return mrr.load(SAVED)


@pytest.fixture
def records(tmp_path):
    path = tmp_path / "records.csv"
    path.write_text(RECORDS, encoding="utf-8")
    return path


@pytest.mark.parametrize("call", ABSURD.values(), ids=ABSURD)
def test_absurd_sizes(fit, call):
    with pytest.raises(mrr.ModelError, match=r"(at most|more than) [\d,]{5,}"):
        call(fit)


@pytest.mark.parametrize("option", ["times", "unsampled", "unsearched", "intervals", "initial_age", "na_values"])
def test_absurd_ranges_in_reading(records, option):
    with pytest.raises(mrr.DataError, match=f"{option}=range"):
        mrr.read(records, **{option: range(2015, HUGE)})


def test_too_many_times_are_refused_before_they_are_parsed(records):
    with pytest.raises(mrr.DataError, match="times lists 18,145 occasions"):
        mrr.read(records, times=range(2015, 20160))


def test_absurd_ranges_in_histories():
    for arguments in ({"times": range(HUGE)}, {"attributes": {"ring": range(HUGE)}}):
        with pytest.raises(mrr.DataError, match="mistyped"):
            mrr.Histories([[1, 1]], **arguments)
    with pytest.raises(mrr.DataError, match="mistyped"):
        mrr.Histories([[1, 1]]).subset(range(HUGE))
    with pytest.raises(mrr.ModelError, match="short list"):
        mrr.Classes(range(HUGE))


def test_large_sizes_that_work_are_accepted(fit, records):
    assert mrr.read(records, times=range(2015, 4015)).n_occasions == 2000
    assert len(fit.predict("recapture", mass=range(2000))) >= 2000


def test_workers_are_limited_by_memory_only_if_they_would_start(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**20, "SC_PAGE_SIZE": 4096}.get, raising=False)
    assert plan_of(4, 500, None, None, None, None).workers == 500
    with pytest.raises(mrr.ModelError, match="4 GB"):
        plan_of(1000, 500, None, None, None, None)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (f"bootstrap FIT {HUGE}", "at most 1,000,000"),
        (f"check goodness FIT --replicates {HUGE}", "at most 1,000,000"),
        ("predict FIT mass=0..10000000000:1", "fewer than 1000000 steps"),
        (f"describe DATA --times 2015:{HUGE}", "at most 10000 occasions"),
        (f"fit DATA --bayes --bayes-draws {HUGE}", "--bayes-draws"),
        ("fit DATA --Phi time", "Write --survival"),
        ("fit DATA --phi=time", "Write --survival"),
        ("fit DATA --S time", "Write --survival"),
        ("fit DATA --p time", "Write --recapture"),
        ("fit DATA --r time", "Write --recovery"),
        ("compare DATA models.toml --Phi time", 'survival = "time"'),
        ("fit DATA --survivl time", "--survival"),
    ],
)
def test_commands(records, words, advice):
    files = {"FIT": str(SAVED), "DATA": str(records)}
    result = CliRunner().invoke(main, [files.get(word, word) for word in words.split()])
    assert result.exit_code == 2 and advice in result.stderr


@pytest.mark.parametrize(
    ("text", "ours"),
    [('[a]\nPhi = "time"', "survival"), ('p = "time"\n[a]', "recapture"), ('[a]\nr = {formula = "time"}', "recovery")],
)
def test_marks_names_in_a_model_set(records, tmp_path, text, ours):
    (tmp_path / "models.toml").write_text(text, encoding="utf-8")
    result = CliRunner().invoke(main, ["compare", str(records), str(tmp_path / "models.toml")])
    assert result.exit_code == 2 and f"Write {ours}" in result.stderr
