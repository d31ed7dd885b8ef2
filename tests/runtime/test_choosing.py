import json
import os
import pickle

import jax
import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.cli.main import main
from mrr_jax.fitting import batched
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.runtime import devices

MODEL = mrr.Model(survival="mass")


@pytest.fixture
def no_gpu():
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has a GPU")


@pytest.fixture
def file(small_data, tmp_path):
    small_data.write(tmp_path / "simulated.csv")
    return str(tmp_path / "simulated.csv")


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("cpu", ("cpu", [0])),
        ("CUDA:2", ("gpu", [2])),
        ("gpu:3, 1", ("gpu", [1, 3])),
        ("gpu:all", ("gpu", None)),
    ],
)
def test_names(name, meaning):
    assert devices.parse(name) == meaning


@pytest.mark.parametrize("name", ["", "tpu", "all", "gpu:", "gpu:-1", "gpu:0,0", "gpu:0,all", 0, True, ["cpu"]])
def test_a_bad_name_is_refused(name, small_data):
    with pytest.raises(mrr.ModelError, match="device="):
        MODEL.fit(small_data, device=name)


@pytest.mark.core
@pytest.mark.parametrize("name", ["gpu", "cuda:1", "gpu:all"])
def test_an_absent_gpu_is_an_error_that_says_what_to_install(no_gpu, name, small_data, monkeypatch):
    for call in (MODEL.fit, MODEL.likelihood):
        with pytest.raises(mrr.ModelError, match=r'pip install "jax\[cuda13\]>='):
            call(small_data, device=name)
    monkeypatch.setenv(devices.VARIABLE, name)
    with pytest.raises(mrr.ModelError, match="finds no GPU"):
        MODEL.fit(small_data)


def test_a_position_beyond_the_last_lists_what_there_is(small_data):
    with pytest.raises(mrr.ModelError, match="has only cpu:0"):
        MODEL.likelihood(small_data, device="cpu:999")


def test_what_follows_from_a_fit_keeps_its_device(small_data, monkeypatch):
    monkeypatch.setenv(devices.VARIABLE, "gpu:999")
    fit = MODEL.fit(small_data, device="cpu")
    in_a_worker = pickle.loads(pickle.dumps(fit._bound))
    likelihood = LogLikelihood(in_a_worker, fit._estimate.quadrature, fit._estimate.theta, fit.simulate(seed=1))
    assert likelihood._evaluator.chunks[0].chunk.counts.devices() == {jax.local_devices(backend="cpu")[0]}
    assert not batched.is_default(in_a_worker)


def test_batches_are_the_default_on_an_accelerator(as_on_a_gpu):
    assert batched.is_default()


def test_the_command_takes_a_device_and_a_precision(file, small_fit):
    before = os.environ.get(devices.VARIABLE)
    arguments = ["fit", file, "--survival", "mass", "--json", "--device", "cpu", "--precision", "mixed"]
    result = CliRunner().invoke(main, arguments)
    assert json.loads(result.stdout)["loglik"] == pytest.approx(small_fit.loglik, abs=1e-6)
    assert os.environ.get(devices.VARIABLE) == before


@pytest.mark.parametrize(("name", "words"), [("gpu", "jax[cuda12]"), ("card", "--device"), ("", "empty")])
def test_the_command_never_falls_back(no_gpu, file, name, words):
    result = CliRunner().invoke(main, ["fit", file, "--device", name])
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_info_lists_devices_precision_and_cache_even_if_the_choice_is_wrong(monkeypatch):
    text = CliRunner().invoke(main, ["info"]).stdout
    assert all(words in text for words in ("cpu:0", "yes", "float64", "Cache", f"jax {jax.__version__}"))
    monkeypatch.setenv(devices.VARIABLE, "cpu:999")
    result = CliRunner().invoke(main, ["info"])
    assert result.exit_code == 0
    assert "MRR_JAX_DEVICE cannot be used" in result.stdout
