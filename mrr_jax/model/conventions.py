"""The rules by which a model is read.

A saved fit holds coefficients, and its designs are rebuilt when it is loaded. Its coefficients mean what they
did only under the rules by which it was fitted, so it keeps those.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Conventions:
    """Every new fit follows all of these. A fit in version 1 of the file format follows none."""

    # Operators and knots are R's, and a term that would vanish is refused.
    r_formulas: bool = True
    # `age` and `age_class` go by the nominal time of each survey, not by its exact date.
    nominal_ages: bool = True
    # A process is estimated per typical interval, and only reported per unit of time.
    working_scale: bool = True


CURRENT = Conventions()
VERSION_1 = Conventions(r_formulas=False, nominal_ages=False, working_scale=False)
