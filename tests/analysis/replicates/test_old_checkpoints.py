"""Checkpoints of version 1 open whole and resume."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import mrr_jax as mrr
from tests.analysis.replicates.fixtures.make_version1 import KEPT, run, trapped

FIXTURES = Path(__file__).parent / "fixtures"


def intercepts(task, result):
    if task == "bootstrap":
        return result.params["survival:Intercept"].to_numpy()
    return result.estimates.query("coefficient == 'survival:Intercept'")["estimate"].to_numpy()


def stored_intercepts(task, path):
    records = [record for _, record, _ in sorted(map(json.loads, path.read_text(encoding="utf-8").splitlines()[1:]))]
    if task == "bootstrap":
        return [record["theta"][2] for record in records]
    return [record["fits"]["model"]["params"]["survival:Intercept"][0] for record in records]


@pytest.mark.parametrize("task", ["bootstrap", "study"])
@pytest.mark.parametrize("design", ["plain", "removals"])
def test_it_resumes_and_warns_if_its_data_were_simulated_otherwise(task, design, tmp_path):
    original = FIXTURES / f"version1_{task}_{design}.jsonl"
    path = Path(shutil.copy(original, tmp_path))
    fit = mrr.Model(survival="sex").fit(trapped(design == "removals"))
    fresh = intercepts(task, run(task, fit, KEPT + 2, None))
    for _ in range(2):  # the replicates that the first run adds are not taken for old ones
        with pytest.warns(mrr.FitWarning, match="3 of the 5 replicates") if design == "removals" else nullcontext():
            resumed = intercepts(task, run(task, fit, KEPT + 2, path))
        np.testing.assert_array_equal(resumed[:KEPT], stored_intercepts(task, original))
        np.testing.assert_allclose(resumed[KEPT:], fresh[KEPT:], atol=1e-4)
    assert np.allclose(resumed, fresh, atol=1e-3) == (design == "plain")
    assert path.read_bytes().startswith(original.read_bytes())
    with pytest.raises(mrr.ModelError, match="different job"):
        run(task, fit.model.fit(trapped(design == "plain")), KEPT, path)
