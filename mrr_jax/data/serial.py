"""Histories as strict JSON, without loss, for saved fits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.data.histories import Histories
from mrr_jax.errors import DataError

_VERSION = 1
_LISTS = ("counts", "intervals", "initial_age", "ids", "times", "sampled", "searched")
_KINDS: dict[str, type] = {"f": float, "i": np.int64, "u": np.uint64, "b": bool, "O": object}


def _nullable(values: Any) -> list[Any]:
    return np.where(pd.isna(values), np.array(None), values.astype(object)).tolist()


def table_to_json(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of `Histories`' attributes or occasions, each with its type."""
    return {
        name: {
            "levels": [x if isinstance(x, str | int | float) else str(x) for x in values.categories.tolist()],
            "codes": values.codes.tolist(),
            "ordered": bool(values.ordered),
        }
        if isinstance(values, pd.Categorical)
        else {"kind": values.dtype.kind, "values": _nullable(values)}
        for name, values in columns.items()
    }


def table_from_json(saved: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `table_to_json`."""
    return {
        name: pd.Categorical.from_codes(column["codes"], column["levels"], ordered=column["ordered"])
        if "levels" in column
        else np.array(column["values"], dtype=_KINDS[column["kind"]])
        for name, column in saved.items()
    }


def to_json(histories: Histories) -> dict[str, Any]:
    """Plain lists and dicts with no NaN. A covariate is listed at the live encounters only, row by row."""
    parts = histories._arguments()
    alive = histories.codes == 1
    digits = np.ascontiguousarray(histories.codes + ord("0"), np.uint8)
    return {name: parts[name].tolist() for name in _LISTS} | {
        "version": _VERSION,
        "codes": digits.view(f"S{histories.n_occasions}").ravel().astype(str).tolist(),
        "covariates": {name: _nullable(values[alive]) for name, values in histories.covariates.items()},
        "levels": {name: list(labels) for name, labels in histories.levels.items()},
        "attributes": table_to_json(parts["attributes"]),
        "occasions": table_to_json(parts["occasions"]),
        "notes": list(histories.notes),
    }


def _rebuild(saved: Mapping[str, Any]) -> Histories:
    if saved["version"] != _VERSION:
        raise ValueError(f"their format is version {saved['version']}, and this release reads {_VERSION}")
    if len(set(map(len, saved["codes"]))) != 1:
        raise ValueError("the histories differ in length")
    if wrong := [name for name in (*_LISTS, "codes", "notes") if not isinstance(saved[name], list)]:
        raise ValueError(f"'{wrong[0]}' is not a list")
    digits = np.frombuffer("".join(saved["codes"]).encode("ascii"), np.int8)
    codes = digits.reshape(len(saved["codes"]), -1) - ord("0")
    alive = codes == 1
    covariates = {}
    for name, values in saved["covariates"].items():
        covariates[name] = np.full(codes.shape, np.nan)
        covariates[name][alive] = np.array(values, float).reshape(alive.sum())
    return Histories(
        codes,
        covariates=covariates,
        levels=dict(saved["levels"]),
        attributes=table_from_json(saved["attributes"]),
        occasions=table_from_json(saved["occasions"]),
        notes=saved["notes"],
        **{name: saved[name] for name in _LISTS},
    )


def from_json(saved: Mapping[str, Any]) -> Histories:
    """The histories that `to_json` was given."""
    try:
        return _rebuild(saved)
    except KeyError as error:
        raise DataError(f"The saved data are damaged: {error} is missing.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise DataError(f"The saved data are damaged: {error}") from None
