"""mrr-jax fit --save and --report, and mrr-jax predict."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special

import mrr_jax as mrr
from mrr_jax.cli.main import main
from tests.families import family, herd, made_up


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def as_table(result):
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    family("by class").save(path := tmp_path_factory.mktemp("saved") / "fit.json")
    return path


def test_fit_saves_and_reports_then_predict_uses_the_file(small_data, tmp_path):
    small_data.write(tmp_path / "data.csv")
    files = ["--save", tmp_path / "fit.json", "--report", tmp_path / "out.html"]
    fitted = run("fit", tmp_path / "data.csv", "--survival", "mass", "--json", *files)
    assert fitted.exit_code == 0 and (tmp_path / "out.html").read_text(encoding="utf-8").count("<img") == 5
    params = {name: x["estimate"] for name, x in json.loads(fitted.stdout)["params"].items()}
    (row,) = json.loads(run("predict", tmp_path / "fit.json", "mass=20", "--json").stdout)
    expected = special.expit(params["survival:Intercept"] + 20 * params["survival:mass"])
    assert row["mass"] == 20 and row["estimate"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--save", "data.csv"], "would replace the data file"),
        (["--save", "out", "--report", "./out"], "would replace the file of --save"),
        (["--report", "missing/out.html"], "--report cannot write"),
        (["--save", ""], "--save cannot write"),
    ],
)
def test_bad_output_paths_are_refused_before_the_fit(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("kept", encoding="utf-8")
    result = run("fit", "data.csv", *flags)
    assert result.exit_code == 2 and message in result.stderr
    assert (tmp_path / "data.csv").read_text(encoding="utf-8") == "kept"


def test_lists_and_ranges_are_crossed(saved):
    table = as_table(run("predict", saved, "survival", "mass=5,10..10.3:0.1", "age_class=old", "--level=.8", "--csv"))
    expected = family("by class").predict(mass=[5, 10, 10.1, 10.2, 10.3], age_class="old", level=0.8)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)


def test_the_natural_table_as_text_and_as_strict_json(saved):
    expected = family("by class").predict("recapture")
    assert f"{expected['estimate'][0]:.4f}" in run("predict", saved, "recapture").stdout.splitlines()[1]
    rows = json.loads(run("predict", saved, "recapture", "--json").stdout, parse_constant=pytest.fail)
    assert rows[-1] == {"time": 2007, "estimate": 0, "se": None, "lower": None, "upper": None}


def test_rows_from_a_file(saved, tmp_path):
    (tmp_path / "at.csv").write_text("mass,age_class\n10,young\n22.50,old\n", encoding="utf-8")
    table = as_table(run("predict", saved, "--at", tmp_path / "at.csv", "--csv"))
    at = pd.DataFrame({"mass": [10, 22.5], "age_class": ["young", "old"]})
    np.testing.assert_allclose(table["estimate"], family("by class").predict(at=at)["estimate"])


def test_odd_levels_can_be_named_and_stay_text(tmp_path):
    data = mrr.Histories(herd().codes, attributes={"level": np.resize(["=1+1", "a,b", "007", "7"], 150)})
    (fit := made_up(mrr.Model(survival="level"), data)).save(tmp_path / "fit.json")
    table = as_table(run("predict", tmp_path / "fit.json", 'level==1+1,"a,b",007,7', "--csv"))
    assert table["level"].tolist() == ["'=1+1", "a,b", "007", "7"]
    expected = fit.predict().set_index("level")["estimate"][["=1+1", "a,b", "007", "7"]]
    np.testing.assert_allclose(table["estimate"], expected)


def test_the_name_of_a_class_is_not_a_range(tmp_path):
    family("classes").save(tmp_path / "fit.json")
    table = as_table(run("predict", tmp_path / "fit.json", "mass=15..20,20+", "--csv"))
    np.testing.assert_allclose(table["estimate"], family("classes").predict()["estimate"][1:])


def test_a_fit_that_failed_warns_and_exits_with_3(tmp_path):
    fit = family("constant")
    mrr.Fit(fit._bound, replace(fit._estimate, problem="it stopped")).save(tmp_path / "fit.json")
    result = run("predict", tmp_path / "fit.json")
    assert result.exit_code == 3 and "did not converge" in result.stderr and "estimate" in result.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["survivl"], "Did you mean 'survival'"),
        (["survival", "mass"], "'mass' is not NAME=VALUES"),
        (["mass=1", "mass=2"], "given twice"),
        (["mas=1"], "Did you mean 'mass'"),
        (["mass=heavy"], "must be a finite number"),
        (["mass=30..10:1"], "must rise"),
        (["mass=1..2000:1", "Age=1..2000:1"], "over 1000000 rows"),
        (["--at", "nothing.csv"], "nothing.csv"),
        (["--level", "95"], "between 0 and 1"),
        (["--csv", "--json"], "not both"),
    ],
)
def test_bad_requests_exit_with_2(saved, words, message):
    result = run("predict", saved, *words)
    assert result.exit_code == 2 and message in result.stderr


def test_a_damaged_file_exits_with_2(saved, tmp_path):
    (tmp_path / "fit.json").write_text(saved.read_text(encoding="utf-8")[:500], encoding="utf-8")
    result = run("predict", tmp_path / "fit.json")
    assert result.exit_code == 2 and "damaged" in result.stderr


def test_a_ranking_fits_a_terminal_and_its_csv_has_everything(saved, tmp_path):
    other = tmp_path / "other.json"
    family("by class").save(other)
    lines = run("compare", saved, other).stdout.splitlines()
    assert {"aic", "delta_aic", "weight"} <= set(lines[0].split())
    assert all(len(line) <= 80 or line in (str(saved), str(other)) for line in lines)
    assert as_table(run("compare", saved, other, "--csv"))["aicc"][0] == pytest.approx(
        family("by class").aicc, rel=1e-14
    )
