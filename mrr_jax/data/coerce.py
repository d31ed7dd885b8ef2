"""Turn the arguments of `Histories` into checked, read-only arrays and tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from mrr_jax.data.encounters import MISSED, RECOVERED, SEEN
from mrr_jax.data.limits import MAX_COUNT, check_size
from mrr_jax.errors import DataError, listing
from mrr_jax.support.from_r import EXACT_INTEGERS, R_INTEGER_NA, may_be_na

MOST_NAMED = 8  # animals in a message, so that it stays on a line or two
_R_INTEGER_BYTES = 4  # a narrower type cannot hold R's missing integer


class CodedCovariate(NamedTuple):
    """A covariate's numbers, or its positions in `levels` if it is discrete. NaN where unmeasured."""

    values: Float[np.ndarray, "rows occasions"]
    levels: tuple[str, ...] | None


def frozen(array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """Lock an array that nobody else holds. A view of a locked array cannot be unlocked."""
    array.flags.writeable = False
    return array.view()


def text_of(value: object) -> str:
    """A value as a person would type it: 3.0 is '3'. From 1e16 on, Python itself writes no '.0'."""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    return str(value)


def animals(ids: Shaped[np.ndarray, " rows"], rows: Int[np.ndarray, " some"]) -> str:
    """Name the first few animals of those at `rows`."""
    more = f" and {len(rows) - MOST_NAMED:,} more" if len(rows) > MOST_NAMED else ""
    return f"animal{'s' * (len(rows) > 1)} {listing(ids[rows[:MOST_NAMED]])}{more}"


def _array(values: Any, name: str) -> Shaped[np.ndarray, "..."]:
    if np.ma.isMaskedArray(values):
        gap = np.array(np.nan if values.dtype.kind in "fiub" else None)
        return np.where(np.ma.getmaskarray(values), gap, values)
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {name} differ in length. Give every row the same length.") from None
    if array.dtype.kind in "if" and array.dtype.itemsize >= _R_INTEGER_BYTES and (array == R_INTEGER_NA).any():
        return np.where(array == R_INTEGER_NA, np.nan, array)
    return array


def _vector(values: Any) -> Any:
    """One value as a list of one, since R cannot tell them apart."""
    return [np.nan if values is True else values] if np.isscalar(values) else values


def _numbers(values: Any, name: str) -> Float[np.ndarray, "..."]:
    array = _array(values, name)
    if array.dtype.kind in "fiubO":
        try:
            if array.dtype == object:
                return _array(np.where(pd.isna(array), np.nan, array).astype(float), name)
            return array.astype(float)
        except (TypeError, ValueError, OverflowError):
            pass
    raise DataError(f"{name} must hold numbers only.")


def _check_shape(array: Shaped[np.ndarray, "..."], name: str, shape: tuple[int, ...], per: str) -> None:
    if array.shape != shape:
        raise DataError(f"{name} has shape {array.shape}, but needs {shape}: one value per {per}.")


def code_matrix(values: Any) -> Shaped[np.ndarray, "rows occasions"]:
    """The codes as numbers in a matrix of a workable size."""
    if isinstance(values, np.ndarray) and values.ndim == 2:
        check_size(*values.shape)  # before anything looks at every cell
    array = _array(values, "codes")
    if array.ndim != 2:
        raise DataError(
            f"codes must be a matrix of animals by occasions, not of shape {array.shape}. "
            "For a file, a table or history strings, use mrr.read."
        )
    if array.shape[0] == 0:
        raise DataError("The data hold no animals.")
    if array.shape[1] < 2:
        raise DataError(f"At least 2 occasions are needed, and the data have {array.shape[1]}.")
    check_size(*array.shape)
    return array if array.dtype.kind in "fiub" else _numbers(array, "codes")


def codes(
    array: Shaped[np.ndarray, "rows occasions"], ids: Shaped[np.ndarray, " rows"]
) -> Int[np.ndarray, "rows occasions"]:
    """The codes, each 0, 1 or 2."""
    wrong = (array != MISSED) & (array != SEEN) & (array != RECOVERED)
    if wrong.any():
        raise DataError(
            f"codes holds {listing(map(text_of, np.unique(array[wrong])))} for "
            f"{animals(ids, np.flatnonzero(wrong.any(axis=1)))}. "
            "Use 0 (not encountered), 1 (seen alive) or 2 (found dead)."
        )
    return frozen(array.astype(np.int8, order="C"))


def labels(values: Any, name: str, n: int, per: str) -> Shaped[np.ndarray, " n"]:
    """Labels as integers, floats or text; 1, 2, ... by default."""
    if values is None:
        return frozen(np.arange(1, n + 1))
    array = _array(_vector(values), name)
    _check_shape(array, name, (n,), per)
    kind = pd.api.types.infer_dtype(array, skipna=False) if array.dtype == object else ""
    if pd.isna(array).any() or (array.dtype.kind == "f" and np.isinf(array).any()):
        raise DataError(f"{name} has a missing or infinite value. Give every {per} a label.")
    if kind in ("integer", "floating", "mixed-integer-float"):
        array = np.array(array.tolist())
    if array.dtype.kind == "f" and (array == np.round(array)).all() and (np.abs(array) < EXACT_INTEGERS).all():
        array = array.astype(np.int64)
    if array.dtype.kind in "fiu" or kind == "string":
        return frozen(array.copy())
    return frozen(pd.Index(array).astype(str).to_numpy(dtype=object, copy=True))


def times(values: Any, n: int) -> Shaped[np.ndarray, " n"]:
    """Distinct labels for the occasions, increasing if they are numbers."""
    array = labels(values, "times", n, "occasion")
    if len(set(array.tolist())) < n or (array.dtype != object and (array[1:] <= array[:-1]).any()):
        raise DataError(f"times must be distinct and in order, but they are {listing(array, 20)}.")
    return array


def counts(values: Any, ids: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Whole numbers of animals, none zero."""
    if values is None:
        return frozen(np.ones(len(ids), np.int64))
    array = _numbers(_vector(values), "counts")
    _check_shape(array, "counts", ids.shape, "row")
    wrong = (array == 0) | (array != np.round(array)) | (np.abs(array) > MAX_COUNT)
    if wrong.any():
        raise DataError(
            f"counts must be whole numbers, not zero and at most {MAX_COUNT:,}: see "
            f"{animals(ids, np.flatnonzero(wrong))}. A negative count means removed at the last capture."
        )
    return frozen(array.astype(np.int64))


def intervals(values: Any, n: int) -> Float[np.ndarray, " n-1"]:
    """Positive lengths of time between the occasions."""
    array = np.ones(n - 1) if values is None else _numbers(_vector(values), "intervals")
    if array.shape != (n - 1,):
        raise DataError(f"{n} occasions need a list of {n - 1} intervals, but {array.size} were given.")
    if not (np.isfinite(array) & (array > 0)).all():
        raise DataError(f"intervals must be positive and finite, but they are {listing(array, 20)}.")
    return frozen(array)


def initial_age(values: Any, ids: Shaped[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """An age at marking for every row."""
    array = _numbers(np.nan if may_be_na(values) else values, "initial_age")
    array = np.full(len(ids), array) if array.ndim == 0 else array
    _check_shape(array, "initial_age", ids.shape, "row")
    wrong = ~(np.isfinite(array) & (array >= 0))
    if wrong.any():
        raise DataError(
            f"initial_age is missing, infinite or negative for {animals(ids, np.flatnonzero(wrong))}. "
            "Give each an age at marking of 0 or more."
        )
    return frozen(array)


def effort(values: Any, name: str, shape: tuple[int, int]) -> Bool[np.ndarray, "rows occasions"]:
    """A mask that stores one row only when all animals share it."""
    array = _array(values, name)
    if array.shape not in ((), shape[1:], (1, shape[1]), shape):
        raise DataError(f"{name} has shape {array.shape}, but needs {shape[1:]} or {shape}.")
    if array.dtype != bool and not np.isin(_numbers(array, name), (0, 1)).all():
        raise DataError(f"{name} must hold True or False for each occasion.")
    if array.ndim == 2 and (array.strides[0] == 0 or (array == array[0]).all()):
        array = array[0]
    return np.broadcast_to(frozen(array.astype(bool, order="C")), shape)


def _words_as_codes(
    array: Shaped[np.ndarray, "rows occasions"], levels: tuple[str, ...] | None, what: str
) -> CodedCovariate:
    """Text as positions in its levels, which are alphabetical unless given. Numbers pass through."""
    flat = array.astype(object).ravel()
    index, distinct = pd.factorize(np.where(pd.isna(flat), "", flat))
    recorded = [value for value in distinct if value != ""]
    words = [value for value in recorded if isinstance(value, str)]
    if 0 < len(words) < len(recorded):
        raise DataError(f"{what} mixes numbers with text ({listing(words)}). Use NaN where unmeasured.")
    if not words and array.dtype.kind != "U":
        return CodedCovariate(array, levels)
    if levels is None:
        levels = tuple(sorted(map(str, words)))
    unknown = set(words) - set(levels)
    if unknown:
        raise DataError(f"{what} holds {listing(sorted(unknown))}, which its levels leave out.")
    position = {label: float(k) for k, label in enumerate(levels)}
    coded = np.array([position.get(value, np.nan) for value in distinct])
    return CodedCovariate(coded[index].reshape(array.shape), levels)


def covariate(values: Any, name: str, levels: Sequence[object] | None, shape: tuple[int, int]) -> CodedCovariate:
    """A time-varying covariate as floats, with its levels if it is discrete."""
    what = f"The covariate '{name}'"
    array = _array(values, f"'{name}'")
    _check_shape(array, what, shape, "animal and occasion")
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        array = np.array(values, dtype=object)  # NumPy turns NaN among strings into the word "nan".
    names = None if levels is None else tuple(map(text_of, levels))
    if names is not None and (isinstance(levels, str) or len(set(names)) < len(names)):
        raise DataError(f"The levels of '{name}' must be a list of distinct labels.")
    if array.dtype.kind in "UO":
        array, names = _words_as_codes(array, names, what)
    numbers = _numbers(array, what)
    if names is not None and not np.isin(numbers[~np.isnan(numbers)], np.arange(len(names))).all():
        raise DataError(f"{what} has {len(names)} levels, so its codes must be 0 to {len(names) - 1} or NaN.")
    return CodedCovariate(frozen(numbers), names)


def _column(values: Any, what: str, n: int, per: str) -> Any:
    """A column as a Categorical, as numbers with NaN, or as text with None."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        column = pd.Categorical(values).copy()
        _check_shape(column.codes, what, (n,), per)
        return column
    values = [values] if n == 1 and np.isscalar(values) else values
    array = np.array(values, dtype=object) if isinstance(values, list | tuple) else _array(values, what)
    _check_shape(array, what, (n,), per)
    kind = pd.api.types.infer_dtype(array) if array.dtype == object else ""
    if kind in ("integer", "boolean") and not pd.isna(array).any():
        array = _array(array.tolist(), what)
    elif kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"):
        array = _numbers(array, what)
    if array.dtype.kind == "f" and np.isinf(array).any():
        raise DataError(f"{what} is infinite in row {np.isinf(array).argmax() + 1}. Leave it missing.")
    if array.dtype.kind in "fiub":
        return array.astype(float) if array.dtype.kind == "f" else array.copy()
    return _text_column(array, what, is_mixed=kind.startswith("mixed"))


def _text_column(array: Shaped[np.ndarray, " n"], what: str, *, is_mixed: bool) -> Shaped[np.ndarray, " n"]:
    index, distinct = pd.factorize(array)  # A missing value gets -1, which picks the None below.
    if is_mixed and any(isinstance(value, int | float) for value in distinct):
        raise DataError(f"{what} mixes numbers with text. Make it all numbers or all text.")
    return np.array([*pd.Index(distinct).astype(str), None], dtype=object)[index]


def table(values: Any, name: str, n: int, per: str) -> dict[str, Any]:
    """Private copies of a table's columns, matched to the rows by position."""
    if values is None:
        return {}
    if not isinstance(values, Mapping | pd.DataFrame):
        raise DataError(f"{name} must be a DataFrame or a dict of columns, with a row per {per}.")
    columns = {str(key): _column(column, f"'{key}' in {name}", n, per) for key, column in values.items()}
    if len(columns) < len(values.keys()):
        raise DataError(f"Two columns of {name} have the same name. Rename one.")
    return columns
