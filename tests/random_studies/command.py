"""Run many random studies, carrying on after failures, or replay one.

python -m tests.random_studies --studies 2000 --output studies.jsonl --processes 2
python -m tests.random_studies --replay 17
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import mrr_jax as mrr
from tests.random_studies import running
from tests.random_studies.drawing import draw, family_of
from tests.random_studies.families import FAMILIES
from tests.random_studies.priming import pad_grids_generously
from tests.random_studies.properties import PROPERTIES

# Compiled code is never freed, so each batch has a new process. The next finds the code on disk.
LARGEST_BATCH = 250


def _read(path: Path) -> dict[int, dict]:
    """The latest record of each seed."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return {record["seed"]: record for record in map(json.loads, lines)}


def _append(path: Path, record: dict) -> None:
    # One unbuffered write, so that lines from two processes do not mingle.
    with path.open("ab", buffering=0) as file:
        file.write(json.dumps(record).encode() + b"\n")
    for line in running.failures(record):
        print(line[:400], flush=True)


def _work(seeds: list[int], path: Path, current) -> None:
    mrr.enable_cache()
    pad_grids_generously()
    for position, seed in enumerate(seeds):
        current.value = position
        _append(path, running.run(seed))


def _lost(seed: int, reason: str) -> dict:
    return {
        "seed": seed,
        "family": family_of(seed),
        "description": str(draw(seed).rich),
        "outcomes": {running.FITS: running.FAILED},
        "details": {running.FITS: reason},
        "notes": {},
        "seconds": 0,
    }


def _run_batch(seeds: list[int], path: Path, patience: float) -> None:
    """Run the seeds in a process of their own. A study that hangs or ends the process has failed."""
    context = multiprocessing.get_context("spawn")
    while seeds:
        current = context.Value("i", 0, lock=False)
        worker = context.Process(target=_work, args=(seeds, path, current), daemon=True)
        worker.start()
        while True:
            position = current.value
            worker.join(patience)
            if not worker.is_alive() or current.value == position:
                break
        if worker.exitcode == 0:
            return
        reason = f"no answer in {patience:g} s" if worker.is_alive() else f"the process ended with {worker.exitcode}"
        worker.kill()
        worker.join()
        _append(path, _lost(seeds[current.value], reason))
        seeds = seeds[current.value + 1 :]


def _batches(seeds: list[int]) -> list[list[int]]:
    """Seeds of one family go together, since they share compiled code."""
    together = {family.batch or name: [] for name, family in FAMILIES.items()}
    for seed in seeds:
        name = family_of(seed)
        together[FAMILIES[name].batch or name].append(seed)
    return [own[k : k + LARGEST_BATCH] for own in together.values() for k in range(0, len(own), LARGEST_BATCH)]


def _replay(seed: int) -> int:
    mrr.enable_cache()
    pad_grids_generously()
    case = draw(seed)
    study = case.rich.study
    print(f"Seed {seed}, family {case.family}", case.truth, case.protocol, sep="\n")
    print(f"Richer: {case.rich}\nSimpler: {case.simple}\nhistory count sex age", *study.covariates)
    for row, codes in enumerate(study.codes):
        values = (np.array2string(x[row], precision=2, max_line_width=200) for x in study.covariates.values())
        print("".join(map(str, codes)), study.counts[row], "FM"[study.is_male[row]], study.initial_age[row], *values)
    shown = running.attempt(lambda: print(case.rich.fit().summary()))
    print(shown.detail)
    record = running.run(seed, is_primed=False, thorough=PROPERTIES, is_verbose=True)
    print(json.dumps(record, indent=2))
    return int(bool(running.failures(record)))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m tests.random_studies", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--studies", type=int, default=200, help="How many seeds.")
    parser.add_argument("--first-study", type=int, default=0, help="The first seed.")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES, help="Only the seeds of these.")
    parser.add_argument("--output", type=Path, default=Path("studies.jsonl"), help="Seeds in it are not run again.")
    parser.add_argument("--again", action="store_true", help="Run again the seeds that failed in the output.")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--patience", type=float, default=300, help="Seconds after which a study counts as hung.")
    parser.add_argument("--replay", type=int, metavar="SEED", help="Show one study's data, fit and tracebacks.")
    return parser.parse_args()


def main() -> int:
    arguments = _arguments()
    if arguments.replay is not None:
        return _replay(arguments.replay)
    seeds = range(arguments.first_study, arguments.first_study + arguments.studies)
    seeds = [seed for seed in seeds if family_of(seed) in arguments.families]
    done = _read(arguments.output)
    waiting = [seed for seed in seeds if seed not in done or (arguments.again and running.failures(done[seed]))]
    with ThreadPoolExecutor(arguments.processes) as pool:
        list(pool.map(partial(_run_batch, path=arguments.output, patience=arguments.patience), _batches(waiting)))
    done = _read(arguments.output)
    records = [done[seed] for seed in seeds]
    complaints = running.evasions(records)
    print("", running.counts(records) if records else "No seed is of these families.", *complaints, sep="\n")
    return int(bool(complaints) or any(map(running.failures, records)))
