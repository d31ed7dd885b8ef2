"""Send a job's replicates to this process, to local workers or to the user's executor.

A *task* is the replicates that one call runs: a single one, or a batch that is fitted side by side.
"""

from __future__ import annotations

import os
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from queue import Empty, SimpleQueue

import cloudpickle
import numpy as np

from mrr_jax.analysis.replicates.job import Job, Record
from mrr_jax.errors import ModelError
from mrr_jax.fitting.batched import MOST_AT_ONCE, is_default
from mrr_jax.runtime import devices
from mrr_jax.runtime import shapes as padded_shapes
from mrr_jax.runtime.workers import local_pool

# Each submitted task carries a copy of the job, so their number is limited to this much memory...
_BYTES_IN_FLIGHT = 2**28
# ...but is enough to keep a machine's workers busy.
_FEWEST_IN_FLIGHT = 16
# More would only burden a cluster's scheduler.
_MOST_IN_FLIGHT = 2048
# A worker may be killed by chance. If that keeps happening, it will not stop.
_MOST_RESTARTS = 2

_unpacking = threading.Lock()

Keep = Callable[[Mapping[int, Record]], None]  # takes finished records, by number


@dataclass(frozen=True)
class RunOptions:
    """Where and how to run. None of it bears on the results."""

    workers: int = 1
    executor: Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    batched: bool | None = None
    progress: bool | None = None


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Job:
    job, shapes = pickle.loads(packed)
    padded_shapes.adopt(shapes)
    return job


def _task(packed: bytes, numbers: Sequence[int], batched: bool) -> dict[int, Record]:
    """What a worker runs. It unpacks the job, and so binds its model, only once."""
    with _unpacking:
        job = _unpacked(packed)
    return job.run(numbers, batched)


def _pack(job: Job) -> bytes:
    try:
        return cloudpickle.dumps((job, padded_shapes.in_use()))
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(
            f"The job cannot be sent to workers: {error}. A function that it uses must not refer to an open "
            "file, a connection or a lock."
        ) from None


def _next_of(finished: SimpleQueue[Future]) -> Future:
    """Wait a second at a time, since on Windows Ctrl-C is noticed only when a wait ends."""
    while True:
        with suppress(Empty):
            return finished.get(timeout=1)


def _farm_out(
    executor: Executor, packed: bytes, tasks: list[list[int]], batched: bool, keep: Keep, cancel: bool
) -> None:
    """Keep results as they come, and on the way out any that came meanwhile. Then `cancel` the rest."""
    waiting = iter(tasks)
    most_running = int(np.clip(_BYTES_IN_FLIGHT // len(packed), _FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT))
    running: set[Future] = set()
    # `wait` takes every future's lock, and Ctrl-C in the middle would leave some held and the pool unable to stop.
    finished: SimpleQueue[Future] = SimpleQueue()
    try:
        while True:
            for numbers in islice(waiting, most_running - len(running)):
                future = executor.submit(_task, packed, numbers, batched)
                running.add(future)
                future.add_done_callback(finished.put)
            if not running:
                return
            future = _next_of(finished)
            keep(future.result())
            running.remove(future)
    finally:
        for future in running:
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(future.result())
            elif cancel:
                future.cancel()


def _on_local_workers(
    job: Job, workers: int, cards: Sequence[str], tasks: Callable[[], list[list[int]]], batched: bool, keep: Keep
) -> None:
    """If a worker dies, start a new pool for the tasks that remain."""
    for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
        try:
            with local_pool(max(1, min(workers, len(tasks()))), cards) as pool:
                # Its tasks end with the pool, so there is nothing to cancel.
                _farm_out(pool, _pack(job), tasks(), batched, keep, cancel=False)
                return
        except BrokenExecutor as error:
            if not restarts_left:
                error.add_note("Workers keep dying. If memory is running out, use fewer.")
                raise


def dispatch(job: Job, plan: RunOptions, missing: Callable[[], list[int]], keep: Keep) -> None:
    """Run the replicates that are `missing`, and `keep` each as soon as it is done."""
    model = job.prepare()
    has_workers = plan.executor is None and plan.workers > 1
    cards = devices.cards_for_workers(model.device if model else None) if has_workers else []
    # A worker has one card, even if the fit was sharded over several.
    batched = (bool(cards) or is_default(model)) if plan.batched is None else plan.batched
    size = MOST_AT_ONCE if batched else 1

    def tasks() -> list[list[int]]:
        numbers = missing()
        return [numbers[k : k + size] for k in range(0, len(numbers), size)]

    if plan.executor is not None:
        _farm_out(plan.executor, _pack(job), tasks(), batched, keep, cancel=True)
    elif plan.workers == 1:
        for numbers in tasks():
            keep(job.run(numbers, batched))
    else:
        _on_local_workers(job, plan.workers, cards, tasks, batched, keep)
