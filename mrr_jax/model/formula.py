"""Formulas as written: their terms and random effects, before any data are seen."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError

from mrr_jax.errors import ModelError
from mrr_jax.model.expressions import QUOTED, Expression

GROUPINGS = ("id", "time")
_RANDOM = "_random_effect_"
_LONGEST = 2000


@dataclass(frozen=True)
class Formula:
    """Terms are tuples of factors; the intercept is the empty one. `random` names the groupings."""

    text: str
    terms: tuple[tuple[Expression, ...], ...]
    random: tuple[str, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that the fixed terms use, in order of appearance."""
        return tuple(dict.fromkeys(name for term in self.terms for factor in term for name in factor.variables))


def _mark_random_effect(match: re.Match) -> str:
    if match.group("group") is None:
        return match.group()
    if match.group("effect").strip() != "1" or match.group("group").strip() not in GROUPINGS:
        raise ModelError(
            f"The random effect {match.group()} is not supported. The random intercepts (1|id) and (1|time) are."
        )
    return _RANDOM + match.group("group").strip()


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    """Read a formula in R's notation."""
    if len(text) > _LONGEST:
        raise ModelError(f"A formula may have up to {_LONGEST} characters; this one has {len(text)}.")
    source = text.strip().removeprefix("~").strip()
    bar = r"(?<![\w(])\((?P<effect>[^()|<>=]*)\|+(?P<group>[^()<>=]*)\)"
    source = re.sub(f"{QUOTED}|{bar}", _mark_random_effect, source)
    # To Python, which formulaic uses to tidy each factor, (x + 1) ^ 2 does not need its brackets.
    source = re.sub(rf"{QUOTED}|\^", lambda match: "**" if match.group() == "^" else match.group(), source)
    try:
        parsed = formulaic.Formula(source)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = (str(error).splitlines() or ["it is malformed"])[0].rstrip(".")
        raise ModelError(f"The formula '{text}' cannot be read: {reason}. An example: 'time + mass'.") from None
    if not source or not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError(f"The formula '{text}' must be a right-hand side alone, such as '1' or 'time + mass'.")
    expressions: dict[str, Expression] = {}
    terms, random = [], []
    for term in parsed:
        factors = [factor for factor in term.factors if factor.expr != "1"]
        if any(_RANDOM in factor.expr for factor in factors):
            if len(factors) > 1 or not factors[0].expr.startswith(_RANDOM):
                raise ModelError(f"In '{text}', a random effect must be a term of its own: '... + (1|id)'.")
            random.append(factors[0].expr.removeprefix(_RANDOM))
            continue
        for factor in factors:
            expressions.setdefault(factor.expr, Expression(factor.expr, is_name=factor.eval_method.value == "lookup"))
        terms.append(tuple(expressions[factor.expr] for factor in factors))
    if not terms:
        raise ModelError(f"The formula '{text}' has no terms. Use '1' for a constant.")
    return Formula(text, tuple(terms), tuple(random))


@lru_cache(maxsize=256)
def contrasts(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> tuple[tuple[tuple[int, bool], ...], ...]:
    """Split terms into products of (factor, whether it drops its reference level) that do not overlap.

    The answer depends only on which factors are categorical, so formulaic is asked about stand-ins.
    """
    if terms == ((),):
        return ((),)
    frame = pd.DataFrame(
        {f"f{k}": pd.Categorical(["a", "b"]) if flag else [1.0, 2.0] for k, flag in enumerate(categorical)}
    )
    text = " + ".join(["0", *(":".join(f"f{k}" for k in term) or "1" for term in terms)])
    structure = formulaic.model_matrix(text, frame, context={}).model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    )
