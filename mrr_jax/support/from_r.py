"""Values as R hands them over through reticulate.

R's `1` is a float, and its `c(1)` is no list. Its `NA` is logical, and arrives as True.
"""

from __future__ import annotations

import sys
from numbers import Integral, Real
from typing import Any

EXACT_INTEGERS = 2**53  # float64 holds every whole number below this
# How R stores a missing integer, and how reticulate hands it over.
R_INTEGER_NA = -(2**31)


def called_from_r() -> bool:
    """Whether this Python runs inside R."""
    return "rpycall" in sys.modules  # the module through which reticulate calls R


def int_if_whole(value: Any) -> Any:
    """50.0 as 50. Anything else stays as it is, for the caller to accept or refuse."""
    is_float = isinstance(value, Real) and not isinstance(value, Integral)
    return int(value) if is_float and abs(value) < EXACT_INTEGERS and value == int(value) else value


def may_be_na(value: Any) -> bool:
    """Whether a value that should be a number is what R's `NA` or `NA_integer_` becomes.

    In Python itself, True may stand for 1.
    """
    return (value is True and called_from_r()) or (isinstance(value, Real) and value == R_INTEGER_NA)


def is_number(value: Any) -> bool:
    """Whether the value is a real number, and no disguised `NA`."""
    return isinstance(value, Real) and not may_be_na(value)


def shown(value: Any) -> str:
    """A refused value for a message."""
    return f"{value!r} (which is how R's NA arrives)" if may_be_na(value) and called_from_r() else repr(value)
