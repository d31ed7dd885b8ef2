"""The fit command, and the cache that makes it quick."""

import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.cli.main import main
from mrr_jax.cli.model_sets import read_models
from mrr_jax.cli.processes import parse_process
from mrr_jax.runtime import cache
from tests import growth
from tests.families import made_up
from tests.systems import ON_WINDOWS, needs_permission_bits

HISTORIES = "ch,freq\n" + "\n".join(
    f"{ch},{n}" for ch, n in {"111": 20, "110": 25, "101": 9, "100": 46, "011": 30, "010": 40}.items()
)


def run(*arguments):
    return CliRunner().invoke(main, [str(x) for x in arguments], catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "birds.csv").write_text(HISTORIES, encoding="utf-8")
    return tmp_path / "birds.csv"


def test_portal_summary(cases):
    result = run("fit", cases / "portal.csv", "--survival", "mass")
    assert result.exit_code == 0
    assert "535 animals" in result.stdout and "log-likelihood -8938.027" in result.stdout


@pytest.mark.core
def test_json_equals_the_library(file):
    result = run(
        "fit",
        file,
        "--survival",
        "age_class",
        "--age-classes",
        "new=0,old=1,ancient=9",
        "--json",
        "--link",
        "survival=probit",
        "--fix",
        "recapture@3=0.7",
    )
    model = mrr.Model(
        survival="age_class",
        age_classes={"new": 0, "old": 1, "ancient": 9},
        links={"survival": "probit"},
        fixed={"recapture": {3: 0.7}},
    )
    printed, fit = json.loads(result.stdout), model.fit(mrr.read(file))
    assert (printed["loglik"], printed["n_params"], printed["aic"], printed["converged"]) == (
        pytest.approx(fit.loglik),
        3,
        pytest.approx(fit.aic),
        True,
    )
    assert printed["aicc"] == pytest.approx(fit.aicc)
    assert printed["params"]["survival:Intercept"] == pytest.approx(
        {"estimate": fit.params.iloc[0], "se": fit.se.iloc[0]}
    )
    assert printed["params"]["survival:age_class[T.ancient]"]["se"] is None


@pytest.mark.parametrize(
    ("text", "process"),
    [
        ("ar1:age_class:sex", mrr.AR1(by="age_class:sex")),
        ("random_walk;log=true;initial=none", mrr.RandomWalk(log=True, initial=None)),
        ("process:mass + Time;sd=sex", mrr.Process(mean="mass + Time", sd="sex")),
        ("classes:15,20;transitions=Age", mrr.Classes([15, 20], transitions="Age")),
        ("ar1;error=1", mrr.AR1(error="1")),
        ("ar1;error=1.0", mrr.AR1(error=1.0)),
        ("iid;error=5e-2;log=true", mrr.IID(error=0.05, log=True)),
        ("ar1;error=0 + sex", mrr.AR1(error="0 + sex")),
        ("process;sd=2;error=none", mrr.Process(sd=2.0)),
        ("rw:sex;drift=1 + (1|time);sd=1", mrr.RandomWalk(by="sex", drift="1 + (1|time)", sd="1")),
        (
            "von-bertalanffy;asymptote=sex:site + (1|id);rate=1;sd=0;initial=1 + (1|id);error=.5",
            mrr.VonBertalanffy(asymptote="sex:site + (1|id)", rate="1", sd=0, initial="1 + (1|id)", error=0.5),
        ),
    ],
)
def test_processes(text, process):
    assert parse_process(text) == process


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--covariate", "mass=ar2"], "no process 'ar2'"),
        (["--covariate", "mass=ar1;logs=true"], "no option 'logs'"),
        (["--age-classes", "lamb"], "lamb=0,adult=2"),
        (["--fix", "recapture=high"], "needs a number"),
        (["--rule", "paper"], "--grid 50"),
        (["--rule", "hermite"], "--grid 8"),
        (["--covariate", "mass=ar1;error=-2"], "at least 0"),
        (["--covariate", "mass=rw;sd=0"], "measurement error"),
        (["--covariate", "mass=ar1;rate=sex"], "These have it: von-bertalanffy"),
        (["--grid", "1000000"], "memory"),
    ],
)
def test_bad_options_exit_with_2(file, arguments, message):
    result = run("fit", file, *arguments)
    assert result.exit_code == 2 and message in result.stderr and "Traceback" not in result.output


def test_a_model_set_takes_growth_and_gauss_hermite_points(tmp_path):
    path = tmp_path / "models.toml"
    process = "von-bertalanffy;asymptote=1 + (1|id);initial=1 + (1|id);error=1"
    shared = f'survival = "length"\ncovariates = {{length = "{process}"}}\n'
    path.write_text(f'{shared}[linked]\ngrid = 8\nrule = "hermite"\n', encoding="utf-8")
    model, arguments = read_models(str(path))["linked"]
    assert model == growth.model("linked")
    assert arguments["grid"] == mrr.Grid(8, rule="hermite")
    path.write_text(f'{shared}[linked]\nerror = "1"\n', encoding="utf-8")
    with pytest.raises(mrr.ModelError, match=r"belongs to a process.*ar1;error="):
        read_models(str(path))


def test_growth_as_json(tmp_path):
    growth.study().write(tmp_path / "growth.csv")
    process = "length=von-bertalanffy;asymptote=1 + (1|id);initial=1 + (1|id);error=1"
    options = ["--survival", "length", "--covariate", process, "--grid", 8, "--rule", "hermite", "--json"]
    printed = json.loads(run("fit", tmp_path / "growth.csv", *options).stdout)
    fit = growth.fit("linked")
    assert printed["loglik"] == pytest.approx(fit.loglik, abs=1e-3)
    assert printed["random_sd"] == pytest.approx(fit.random_sd.to_dict(), rel=1e-3)
    assert printed["grid"] == {"m": 8, "rule": "hermite", "range": pytest.approx(fit.grid.range, rel=1e-2)}


def command(*arguments, then="", **environment):
    """Run the command in a new process, and then a line of Python in that process."""
    code = f"import sys\nfrom mrr_jax.cli.main import main\ntry:\n    main()\nfinally:\n    {then or 'pass'}"
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | environment,
    )


def test_help_and_input_errors_do_not_load_jax(file):
    for arguments, status in [
        (["--help"], 0),
        (["fit", "absent.csv"], 2),
        (["fit", file, "--survival", "mas"], 2),
    ]:
        result = command(*arguments, then="print('jax' in sys.modules)")
        assert (result.returncode, result.stdout.split()[-1]) == (status, "False")
        assert "Traceback" not in result.stderr


@pytest.mark.core
def test_the_cache_is_private_optional_and_survives_damage(file, tmp_path):
    folder = tmp_path / "cache"

    def loglik(*arguments):
        return json.loads(command("fit", file, "--json", *arguments, MRR_JAX_CACHE_DIR=str(folder)).stdout)["loglik"]

    expected = loglik("--no-cache")
    assert not folder.exists()
    assert loglik() == expected
    assert ON_WINDOWS or folder.stat().st_mode & 0o777 == 0o700
    (damaged,) = folder.iterdir()
    loglik("--link", "survival=probit")  # another program
    (kept,) = set(folder.iterdir()) - {damaged}
    damaged.write_bytes(damaged.read_bytes()[:500])
    node = kept.stat().st_ino
    assert loglik() == expected
    loglik("--link", "survival=probit")
    assert damaged.stat().st_size > 500 and kept.stat().st_ino == node


@needs_permission_bits
def test_the_cache_is_bounded_and_refuses_a_shared_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_directory", None)
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert mrr.enable_cache(tmp_path) is None
    tmp_path.chmod(0o700)
    (tmp_path / "notes.txt").write_text("x" * 1000, encoding="utf-8")
    mrr.enable_cache(tmp_path)
    for age, name in enumerate("abc"):
        cache.keep(name, b"1" * 100)
        os.utime(next(tmp_path.glob(f"{name}.*")), (age, age))
    assert [cache.fetch(name) is not None for name in "abc"] == [False, True, True]
    assert (tmp_path / "notes.txt").exists()


def test_all_rows_unfolds_the_years(tmp_path, monkeypatch):
    mrr.datasets.flock(n_animals=200, n_occasions=14, seed=1).write(tmp_path / "flock.csv")
    monkeypatch.setattr(mrr.Model, "fit", lambda model, data, **_: made_up(model, data))
    words = ["fit", str(tmp_path / "flock.csv"), "--recapture", "time"]
    folded, whole, as_json = (
        CliRunner().invoke(main, words + more).stdout for more in ([], ["--all-rows"], ["--json"])
    )
    assert "Read from the file 'flock.csv'" in folded and "time[T." not in folded
    assert whole.count("recapture:time[T.") == as_json.count("recapture:time[T.") == 12
