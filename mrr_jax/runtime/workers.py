"""A pool of fresh local processes.

loky starts them without forking JAX's threads and without importing the user's script again, so a script
needs no `if __name__ == "__main__"`.
"""

from __future__ import annotations

import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mrr_jax.runtime import cache, devices

# The first sizes XLA's pool. Unlike XLA_FLAGS it has no bearing on compiled code, so the cache stays shared.
_THREAD_LIMITS = (
    "PJRT_NPROC",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# JAX's two names for the share of a card's memory that a process may take, and its default.
_MEMORY_SHARES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
_USUAL_SHARE = 0.75


def _leave_with(parent_id: int) -> None:
    """End this worker once its parent is gone, even if that was killed with no chance to stop the pool.

    On Windows an orphan keeps its parent's id, but loky gives each worker a handle on which to wait for the parent.
    Elsewhere it gives none, and an orphan gets a new parent.
    """
    parent = multiprocessing.parent_process()
    if parent is not None and parent.sentinel is not None:
        parent.join()
    else:
        while os.getppid() == parent_id:
            time.sleep(1)
    os._exit(1)


def _start_worker(directory: Path | None, cards: Any) -> None:
    if cards is not None:
        card = cards.get()
        cards.put(card)  # for a worker that replaces one
        devices.keep_to(card)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which saves and then stops the pool
    threading.Thread(target=_leave_with, args=(os.getppid(),), daemon=True).start()
    if directory:
        cache.enable_cache(directory)


@contextmanager
def local_pool(workers: int, cards: Sequence[str] = ()) -> Iterator[Executor]:
    """Workers that divide the cores and any `cards`, and share the cache of compiled code. They end with the block."""
    import loky  # noqa: PLC0415 - slow to load, and needed only with workers

    environment = dict.fromkeys(_THREAD_LIMITS, str(max(1, loky.cpu_count() // workers))) | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or the first worker takes most of a GPU's memory
        "LOKY_MAX_MEMORY_LEAK_SIZE": "1e13",  # compiled code is no leak, and a restart would compile it again
    }
    dealt = None
    if cards:
        dealt = loky.backend.get_context().SimpleQueue()
        for worker in range(workers):
            dealt.put(cards[worker % len(cards)])
        if not any(name in os.environ for name in _MEMORY_SHARES):  # each sizes its chunks by its share
            environment[_MEMORY_SHARES[0]] = f"{_USUAL_SHARE / math.ceil(workers / len(cards)):.4f}"
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=(cache.directory_in_use(), dealt), env=environment
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)
