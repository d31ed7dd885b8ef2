import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import loky
import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from mrr_jax.analysis.intervals.bootstrap import BootstrapJob
from mrr_jax.analysis.replicates import dispatch
from mrr_jax.analysis.replicates.job import replicate_seed
from mrr_jax.runtime import cache
from mrr_jax.runtime.workers import local_pool
from tests.systems import needs_process_groups


@pytest.fixture(scope="module")
def serial(binomial_fit):
    return binomial_fit.bootstrap(12, seed=5).params


def assert_same(a, b):
    pd.testing.assert_frame_equal(a, b, rtol=0, atol=1e-9)


def kept(path):
    return [json.loads(line)[0] for line in path.read_text(encoding="utf-8").splitlines()[1:]]


@pytest.fixture
def spy(monkeypatch):
    """The replicates that this process runs."""
    run, numbers = BootstrapJob.run, []
    monkeypatch.setattr(BootstrapJob, "run", lambda job, some, how: numbers.extend(some) or run(job, some, how))
    return numbers


@pytest.mark.core
def test_threads(binomial_fit, serial):
    with ThreadPoolExecutor(3) as executor:
        assert_same(binomial_fit.bootstrap(12, seed=5, executor=executor).params, serial)
        assert executor.submit(int, 3).result() == 3
        with pytest.raises(mrr.ModelError, match="not both"):
            binomial_fit.bootstrap(2, executor=executor, workers=2)


def test_dask(binomial_fit, serial):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(mrr.enable_cache, cache.directory_in_use())
        result = binomial_fit.bootstrap(12, seed=5, executor=client.get_executor())
    assert_same(result.params, serial)


def test_a_worker_finds_its_code_in_the_cache(small_fit):
    def threads():
        return os.environ["OPENBLAS_NUM_THREADS"], os.environ["PJRT_NPROC"]

    def stored():
        return cache.directory_in_use()

    def forbid_compiling():
        from mrr_jax.runtime import executables

        executables._tracing = None  # entering it, to trace a program, now raises

    expected = small_fit.bootstrap(4, seed=5, batched=False).params
    with local_pool(1) as pool:
        assert pool.submit(threads).result() == (str(loky.cpu_count()),) * 2
        assert pool.submit(stored).result() == cache.directory_in_use()
        pool.submit(forbid_compiling).result()
        assert_same(small_fit.bootstrap(4, seed=5, batched=False, executor=pool).params, expected)


def test_a_killed_worker_is_replaced(binomial_fit, binomial, tmp_path):
    options = {"models": binomial("group"), "n": 14, "seed": 1}
    parent, marker, fatal = os.getpid(), tmp_path / "killed", replicate_seed(1, 11)

    def simulate(seed):
        if seed == fatal and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)  # with no chance to tell the pool
        return binomial_fit.simulate(seed=seed)

    path = tmp_path / "run.jsonl"
    result = mrr.study(simulate, workers=2, checkpoint=path, batched=False, **options)
    assert marker.exists() and sorted(kept(path)) == list(range(14))
    assert_same(result.estimates, mrr.study(simulate, **options).estimates)


def test_a_broken_executor_loses_nothing(binomial_fit, serial, tmp_path, monkeypatch):
    task, path = dispatch._task, tmp_path / "run.jsonl"

    def mortal(packed, numbers, batched):
        if numbers[0] >= 7:
            raise BrokenExecutor
        return task(packed, numbers, batched)

    monkeypatch.setattr(dispatch, "_task", mortal)
    with (
        ThreadPoolExecutor(1) as executor,
        pytest.raises(BrokenExecutor, match="7 of 12 replicates are kept"),
    ):
        binomial_fit.bootstrap(12, seed=5, executor=executor, checkpoint=path, batched=False)
    assert_same(binomial_fit.bootstrap(12, seed=5, checkpoint=path).params, serial)
    assert sorted(kept(path)) == list(range(12))


@needs_process_groups
def test_ctrl_c_stops_the_workers_and_the_run_resumes(binomial_fit, serial, tmp_path, spy):
    binomial_fit.save(saved := tmp_path / "fit.json")
    path, script = tmp_path / "run.jsonl", tmp_path / "unguarded.py"
    script.write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from mrr_jax.cli.main import main\nmain()\n",
        encoding="utf-8",
    )
    words = ["bootstrap", saved, "100000", "--seed", "5", "--workers", "2", "--checkpoint", path]
    with subprocess.Popen(
        [sys.executable, script, *words], stderr=subprocess.PIPE, encoding="utf-8", process_group=0
    ) as run:
        try:
            while run.poll() is None and not (path.exists() and path.read_text(encoding="utf-8").count("\n") > 5):
                time.sleep(0.05)
            os.killpg(run.pid, signal.SIGINT)  # as a terminal does
            message = run.communicate(timeout=120)[1]  # stderr closes only when the workers have gone too
        finally:
            run.kill()
    done = list(set(kept(path)))
    assert run.returncode == 130 and "Traceback" not in message
    assert "of 100000 replicates are kept" in message
    n = max(12, max(done) + 3)
    assert_same(binomial_fit.bootstrap(n, seed=5, checkpoint=path).params[:12], serial)
    assert sorted(spy + done) == list(range(n))


def test_a_torn_line_is_run_again_and_a_damaged_one_is_named(binomial_fit, serial, tmp_path, spy):
    path = tmp_path / "run.jsonl"
    binomial_fit.bootstrap(5, seed=5, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-9])
    spy.clear()
    refitted = binomial_fit.model.fit(binomial_fit.data)
    assert_same(refitted.bootstrap(12, seed=5, checkpoint=path).params, serial)
    assert_same(refitted.bootstrap(3, seed=5, checkpoint=path).params, serial[:3])
    assert spy == list(range(4, 12))
    path.write_text(path.read_text(encoding="utf-8").replace('"loglik": -', '"loglik": -1', 1), encoding="utf-8")
    with pytest.raises(mrr.ModelError, match=r"Line 2 .* is damaged"):
        binomial_fit.bootstrap(12, seed=5, checkpoint=path)


def test_a_checkpoint_refuses_another_job(binomial_fit, binomial, known_fates, tmp_path):
    path = tmp_path / "run.jsonl"
    binomial_fit.bootstrap(2, seed=5, checkpoint=path)
    before, other_data = path.read_bytes(), known_fates([61, 30], [40, 50])
    for what, call in {
        "seed": lambda: binomial_fit.bootstrap(2, seed=6, checkpoint=path),
        "method": lambda: binomial_fit.bootstrap(2, seed=5, method="animals", checkpoint=path),
        "model": lambda: binomial("0 + group").fit(binomial_fit.data).bootstrap(2, seed=5, checkpoint=path),
        "data": lambda: binomial_fit.model.fit(other_data).bootstrap(2, seed=5, checkpoint=path),
        "task": lambda: mrr.study(binomial_fit.simulate, binomial(), 2, seed=5, checkpoint=path),
    }.items():
        with pytest.raises(mrr.ModelError, match=f"differs in {what}"):
            call()
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"id,ch\n1,101\n2,1", b"no line end", b"\xff\xfe\n", b"[1]\n"])
def test_another_file_is_left_alone(binomial_fit, tmp_path, content):
    (path := tmp_path / "sheep.csv").write_bytes(content)
    with pytest.raises(mrr.ModelError, match="not a checkpoint"):
        binomial_fit.bootstrap(2, seed=1, checkpoint=path)
    assert path.read_bytes() == content
    with pytest.raises(mrr.ModelError, match="cannot be used"):
        binomial_fit.bootstrap(2, seed=1, checkpoint=tmp_path / "absent" / "run.jsonl")


def test_replicate_seeds_do_not_overlap_between_runs():
    assert len(np.unique([replicate_seed(seed, k) for seed in range(20) for k in range(50)])) == 1000
