"""Compiled code is reused only while it is right, whatever JAX's own settings are."""

import json
import os
import pickle
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass, replace

import cloudpickle
import jax
import numpy as np
import pytest
from scipy.stats import norm

import mrr_jax as mrr
from mrr_jax.runtime import cache, executables, shapes, stored
from tests import growth

# Survival 1/2 and recapture 1/2 give the histories 11 and 10 the chances 1/4 and 3/4.
TWO_OCCASIONS = """
import json, sys
import jax, numpy as np
import mrr_jax as mrr
if "cached" in sys.argv:
    mrr.enable_cache()
data = mrr.Histories([[1, 1], [1, 0]], counts=[3, 5])
"""
LOGLIK = 3 * np.log(1 / 4) + 5 * np.log(3 / 4)


def run(script, *arguments, **environment):
    """What the script prints as JSON, in a process of its own."""
    command = [sys.executable, "-c", TWO_OCCASIONS + script, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_cache_works_beside_that_of_jax(tmp_path):
    environment = {
        "MRR_JAX_CACHE_DIR": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    script = "print(mrr.Model().likelihood(data).value([0, 0]))"
    assert run(script, **environment) == pytest.approx(LOGLIK)
    assert run(script, "cached", **environment) == pytest.approx(LOGLIK)
    (entry,) = (tmp_path / "ours").iterdir()
    content = entry.read_bytes()
    assert run(script, "cached", **environment) == pytest.approx(LOGLIK)
    assert entry.read_bytes() == content  # it ran as it was stored


def test_a_stored_program_that_fails_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_directory", None)
    mrr.enable_cache(tmp_path / "cache")
    device = jax.devices("cpu")[0]
    shape = jax.ShapeDtypeStruct((3,), np.float32, sharding=jax.sharding.make_single_device_sharding(device))
    source = executables.Source(lambda x: jax.numpy.exp(x) + 1, (shape,), [device])
    zeros = np.zeros(3, np.float32)
    executables.executable(source, "example")
    (entry,) = (tmp_path / "cache").iterdir()
    # XLA leaves out the machine code when it serialises a program that it has itself loaded.
    entry.write_bytes(stored.dumps(stored.loads(entry.read_bytes(), [device])))
    broken = entry.read_bytes()
    np.testing.assert_array_equal(executables.executable(source, "example")(zeros), [2, 2, 2])
    assert entry.read_bytes() != broken
    np.testing.assert_array_equal(stored.loads(entry.read_bytes(), [device])(zeros), [2, 2, 2])


DRIFT = {"kg": 0.0}


def _drift():
    return DRIFT["kg"]


def _drifting_moments(xp, predictors, interval):
    offset, slope, log_sd = predictors
    return offset + _drift(), slope, log_sd


@dataclass(frozen=True, kw_only=True)
class Drifting(mrr.AR1):
    def transition(self, context):
        return replace(super().transition(context), moments=_drifting_moments)


def test_edited_moments_never_get_old_code(monkeypatch):
    """The function keeps its name and its identity. Only a variable that its helper reads changes."""
    mass = np.array([[10.0, 12.0], [11.0, 11.5], [9.0, 12.5], [13.0, 13.5]])
    data = mrr.Histories(np.ones((4, 2), int), covariates={"mass": mass})
    model = mrr.Model(covariates={"mass": Drifting(initial=None)})
    params = np.array([0, 0, 7, 0.5, 0])
    for drift in (0.0, 1.0, 0.0):
        monkeypatch.setitem(DRIFT, "kg", drift)
        expected = 4 * np.log(1 / 4) + norm.logpdf(mass[:, 1], 7 + drift + 0.5 * mass[:, 0]).sum()
        likelihood = model.likelihood(data, grid=mrr.Grid(16))
        assert likelihood.value(params) == pytest.approx(expected, rel=1e-12)
        with jax.enable_x64(True):
            assert float(likelihood.jax_function()(params)) == pytest.approx(expected, rel=1e-12)


def test_the_named_device_is_used_and_jit_may_be_disabled():
    script = """
model = mrr.Model(fixed={"recapture": 0.5})
fit = model.fit(data, device="cpu:1")
function = model.likelihood(data, device="cpu:1").jax_function()
with jax.enable_x64(True):
    point = np.zeros(len(fit.params))
    results = [function(point), function(jax.device_put(point, jax.devices()[0])), jax.grad(function)(point)]
    with jax.disable_jit(False):
        results += [jax.jit(function)(point), jax.jit(lambda f, x: f(x))(function, point)]
devices = [device.id for result in results for device in result.devices()]
print(json.dumps([float(fit.predict("survival")["estimate"].iloc[0]), float(results[0]), devices]))
"""
    survival, value, devices = run(script, JAX_DISABLE_JIT="1", JAX_NUM_CPU_DEVICES="2")
    assert survival == pytest.approx(3 / 8 / 0.5, abs=1e-5)
    assert value == pytest.approx(LOGLIK)
    assert devices == [1] * 5


@pytest.mark.parametrize(
    ("process", "grid"), [(growth.PROCESSES["own curves"], None), (Drifting(), None), (Drifting(), mrr.Grid(16))]
)
def test_a_worker_adopts_the_shapes_of_its_parent(process, grid, monkeypatch):
    model = mrr.Model(survival="length", covariates={"length": process})

    def shape(n_animals):
        (chunk,) = model.likelihood(growth.study(n_animals=n_animals), grid=grid)._first._evaluator.chunks
        return [leaf.shape for leaf in jax.tree.leaves(chunk.chunk)]

    monkeypatch.setattr(shapes, "_in_use", defaultdict(list))
    parents = shape(300)
    sent = cloudpickle.dumps(shapes.in_use())
    shapes._in_use.clear()
    assert shape(240) != parents
    shapes.adopt(pickle.loads(sent))
    assert shape(240) == parents
