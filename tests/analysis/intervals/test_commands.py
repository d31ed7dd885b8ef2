import json

import pytest
from click.testing import CliRunner

from mrr_jax.cli.main import main


@pytest.fixture
def command(binomial, known_fates, tmp_path):
    fit = binomial("0 + group").fit(known_fates([30, 10], [20, 0]))
    fit.save(tmp_path / "fit.json")
    return fit, lambda name, *words: CliRunner().invoke(main, [name, str(tmp_path / "fit.json"), *words])


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_profile(command):
    fit, run = command
    rows = strict(run("profile", "survival", "--json", "--level", "0.9").stdout)
    assert [row["group"] for row in rows] == ["a", "b"]
    for row in rows:
        assert (row["lower"], row["upper"]) == pytest.approx(fit.profile("survival", group=row["group"], level=0.9))
    rows = strict(run("profile", "survival:group[a]", "survival:group[b]", "--json").stdout)
    assert (rows[1]["lower"], rows[1]["upper"]) == (pytest.approx(fit.profile("survival:group[b]")[0]), "inf")
    *_, lower, _ = run("profile", "survival", "group=b").stdout.split()
    assert lower == f"{fit.profile('survival', group='b')[0]:.3f}"


def test_bootstrap(command):
    fit, run = command
    done = run("bootstrap", "6", "--seed", "4", "--method", "animals", "--json")
    with pytest.warns(match="profile"):
        expected = fit.bootstrap(6, seed=4, method="animals")
    found, name = strict(done.stdout), "survival:group[a]"
    assert done.exit_code == 0 and "Warning: " in done.stderr
    assert found["replicates"][name] == pytest.approx(expected.params[name].tolist())
    assert found["params"][name]["upper"] == pytest.approx(expected.intervals()["upper"][name])
    assert found["params"]["survival:group[b]"]["upper"] is None
    assert "3 replicates from seed 4" in run("bootstrap", "3", "--seed", "4").stdout


@pytest.mark.parametrize(
    "words",
    [
        ("profile", "survival:mass"),
        ("profile", "survival", "group=z"),
        ("bootstrap", "0"),
        ("bootstrap", "--level", "95"),
    ],
)
def test_bad_input(command, words):
    done = command[1](*words)
    assert done.exit_code == 2 and done.stderr.startswith("Error: ")
