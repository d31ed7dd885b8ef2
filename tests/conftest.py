import gc
import os
from pathlib import Path

import pytest

import mrr_jax as mrr
from mrr_jax.runtime import devices

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
SLOW = Path(__file__).with_name("slow.txt")


def pytest_addoption(parser):
    parser.addoption("--device", help="Where every test computes, such as gpu. By default MRR_JAX_DEVICE.")
    parser.addoption("--studies", type=int, help="Run this many random studies, in place of the quick slice.")
    parser.addoption("--first-study", type=int, default=0, help="The seed at which --studies starts.")


def _is_whole_suite(config):
    return config.args_source is not config.ArgsSource.ARGS


def pytest_report_header(config):
    if config.option.markexpr == "not slow":
        return "Leaving out the tests in tests/slow.txt. Add -m slow to run those."
    return None


@pytest.hookimpl(tryfirst=True)  # before the tests are chosen by their marks
def pytest_collection_modifyitems(items):
    listed = {line.partition("#")[0].strip() for line in SLOW.read_text(encoding="utf-8").splitlines()}
    for item in items:
        file, _, name = item.nodeid.partition("::")
        if listed & {file, f"{file}::{name.partition('[')[0]}"}:
            item.add_marker(pytest.mark.slow)


def pytest_configure(config):
    if _is_whole_suite(config) and not (config.option.markexpr or config.option.keyword):
        config.option.markexpr = "not slow"
    gc.set_threshold(100_000)  # a long run holds millions of JAX's objects, and frequent passes over them are slow
    # Tests start commands and workers, and JAX would let the first process take most of a card's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if config.getoption("numprocesses"):  # the workers fill the cores, and idle BLAS threads spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if name := config.getoption("--device"):
        os.environ[devices.VARIABLE] = name
        try:
            devices.find(name)
        except mrr.ModelError as error:
            raise pytest.UsageError(str(error)) from None


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation_cache(request, tmp_path_factory):
    """Compiled code is shared by workers, commands and later runs, and stays out of the user's own cache."""
    store = getattr(request.config, "cache", None)
    directory = store.mkdir("compiled") if store else tmp_path_factory.mktemp("compiled")
    directory.chmod(0o700)
    os.environ["MRR_JAX_CACHE_DIR"] = str(directory)
    mrr.enable_cache()


@pytest.fixture(scope="session")
def cases():
    """The folder of data with known answers, which is not distributed with the project."""
    if not CASES.is_dir():
        pytest.skip("the data with known answers (../shared/cases) are absent")
    return CASES


@pytest.fixture(scope="session")
def small_data():
    """The paper's scenario 3, simulated: 500 animals, 10 occasions."""
    return mrr.datasets.scenario(3, seed=1)


@pytest.fixture(scope="session")
def small_fit(small_data):
    return mrr.Model(survival="mass").fit(small_data)


@pytest.fixture(scope="session")
def flock():
    return mrr.datasets.flock(seed=1)


@pytest.fixture(scope="session")
def flock_fit(flock):
    """The paper's model 1 on the simulated flock."""
    return mrr.Model(
        survival="0 + age_class + age_class:mass",
        recapture="time",
        recovery="time",
        covariates={"mass": mrr.AR1(by="age_class")},
        age_classes={"lamb": 0, "yearling": 1, "adult": 2, "senior": 7},
    ).fit(flock)
