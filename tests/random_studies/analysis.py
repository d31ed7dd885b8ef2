"""A study and a model as a user would hand them over, and the fit that comes back."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

import mrr_jax as mrr
from tests.random_studies.simulator import FOUND_DEAD, SEEN, Study

PROBABILITIES = ("survival", "recapture", "recovery", "fidelity")


def is_continuous(process) -> bool:
    return not isinstance(process, mrr.States | mrr.Classes)


def is_known(process, option: str) -> bool:
    """Whether the process's "sd" or "error" is given as a number."""
    return isinstance(getattr(process, option, None), float)


def histories(study: Study, is_sexed_late: bool = False) -> mrr.Histories:
    """The study, given as arrays. If sexed late, those marked on every second occasion are sexed only on recapture."""
    is_seen = study.codes == SEEN
    is_unsexed = is_sexed_late & (is_seen.argmax(axis=1) % 2 == 1) & (is_seen.sum(axis=1) == 1)
    sex = np.where(is_unsexed, None, np.where(study.is_male, "M", "F"))
    plots = {} if study.plot is None else {"plot": study.plot}
    return mrr.Histories(
        study.codes,
        counts=study.counts,
        covariates=study.covariates,
        levels={"site": study.sites} if "site" in study.covariates else None,
        attributes={"sex": pd.Categorical(sex, study.sexes)} | plots,
        occasions={"rain": study.rain},
        initial_age=study.initial_age,
        times=study.schedule.labels,
        intervals=study.schedule.intervals,
        sampled=study.sampled,
    )


def read_as_ldld(study: Study) -> mrr.Histories:
    """The study, written as a MARK file and read. Pair k is occasion k and the interval after it."""
    lines = []
    for codes, count, is_male in zip(study.codes, study.counts, study.is_male, strict=True):
        pairs = np.column_stack([codes[:-1] == SEEN, codes[1:] == FOUND_DEAD]).astype(int)
        counts = " ".join(str(count if sex == "FM"[is_male] else 0) for sex in study.sexes)
        lines.append(f"{''.join(map(str, pairs.ravel()))} {counts};\n")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.inp")
        path.write_text("".join(lines), encoding="utf-8")
        return mrr.read(
            path,
            layout="ldld",
            codes={"0": "unseen"},  # Some studies look like known-fate files.
            groups={"sex": list(study.sexes)},
            intervals=study.schedule.intervals,
            unsampled=(1 + np.flatnonzero(~study.sampled[:-1])).tolist() or None,
        )


@dataclass(frozen=True)
class Analysis:
    """`model` holds the arguments of `Model`, and `options` those of `fit`."""

    study: Study
    model: dict
    options: dict = field(default_factory=dict)
    is_ldld_file: bool = False

    @property
    def processes(self) -> dict:
        return {name: x for name, x in self.model.get("covariates", {}).items() if not isinstance(x, mrr.Trait)}

    @property
    def traits(self) -> dict:
        return {name: x for name, x in self.model.get("covariates", {}).items() if isinstance(x, mrr.Trait)}

    @property
    def is_trinomial(self) -> bool:
        return self.options.get("method") == "trinomial"

    def uses(self, *variables: str) -> bool:
        """Whether any formula, a process's included, names one of these."""
        formulas = [self.model.get(rate) or "" for rate in PROBABILITIES]
        processes = self.model.get("covariates", {}).values()
        formulas += [x for process in processes for x in vars(process).values() if isinstance(x, str)]
        return bool(set(variables) & set(re.findall(r"\w+", " ".join(formulas))))

    def with_model(self, **changes) -> Analysis:
        if "covariates" in changes:
            changes["covariates"] = self.traits | changes["covariates"]
        return replace(self, model=self.model | changes)

    def data(self) -> mrr.Histories:
        return read_as_ldld(self.study) if self.is_ldld_file else histories(self.study, bool(self.traits))

    def fit(self, **options) -> mrr.Fit:
        return mrr.Model(**self.model).fit(self.data(), progress=False, **self.options, **options)

    def __str__(self) -> str:
        study = self.study
        size = f"{np.abs(study.counts).sum()} animals, {len(study.sampled)} occasions, {study.schedule.kind}"
        arguments = ", ".join(f"{name}={value!r}" for name, value in (self.model | self.options).items())
        return f"{size}{', LDLD' if self.is_ldld_file else ''}: {arguments}"
