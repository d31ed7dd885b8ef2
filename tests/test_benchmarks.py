"""The suite's table of parts, and its exit status. Nothing here is timed."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from benchmarks import __main__ as suite
from benchmarks import commands, jags, reading


def run(folder, *words):
    status = suite.main(["--quick", "--out", str(folder), *words])
    return status, json.loads((folder / "results.json").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def leave_the_cache_alone(monkeypatch, tmp_path):
    monkeypatch.setenv("MRR_JAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(mrr, "enable_cache", lambda directory: None)


def test_every_task_imports_and_can_go_to_another_process():
    tasks = pickle.loads(pickle.dumps(suite.tasks()))
    assert {"real_models.years", "commands.small_cjs", "jags", "simulation_study"} <= set(tasks)
    assert all(map(callable, tasks.values()))


def test_a_right_answer_and_a_missing_peer_exit_with_0(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(jags.shutil, "which", lambda name: None)
    status, results = run(tmp_path, "reading", "jags")
    assert status == 0
    assert "ratio_per_column" in results["reading"]
    assert "jags skipped: it needs JAGS" in capsys.readouterr().out


def test_a_wrong_answer_exits_with_1_and_the_rest_still_runs(tmp_path, monkeypatch):
    read = mrr.read
    monkeypatch.setattr(reading.mrr, "read", lambda path: read(path).subset(np.arange(3)))
    monkeypatch.setattr(jags.shutil, "which", lambda name: None)
    status, results = run(tmp_path, "reading", "jags")
    assert status == 1
    assert results["reading"]["failed"].startswith("Wrong answer")
    assert "skipped" in results["jags"]


def test_the_check_of_a_model_without_a_covariate():
    """Survival is 0.8 and recapture 0.6, so an animal is lost on the next occasion with chance 0.52."""
    data = mrr.Histories(np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]]))
    params = pd.Series({"survival:Intercept": np.log(4), "recapture:Intercept": np.log(1.5)})
    expected = np.log([0.32 * 0.48, 0.48 * 0.52, 0.48]).sum()
    assert commands.cjs_loglik(data, params) == pytest.approx(expected)
