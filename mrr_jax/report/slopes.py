"""The answer with which a summary leads: how survival changes with each number in its formula."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from mrr_jax.fitting.estimate import Estimate
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.design import Term
from mrr_jax.model.factors import Factor
from mrr_jax.report import coefficients
from mrr_jax.support.display import Section


def _numeric(term: Term) -> tuple[Factor, ...]:
    return tuple(coded.factor for coded in term if not coded.factor.is_categorical)


def _variables(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def _is_slope(term: Term, terms: Iterable[Term]) -> bool:
    """Whether its coefficients can be read on their own.

    A spline's cannot. Nor can that of x beside x:w or I(x**2), which is the slope only where w or x is 0.
    """
    own = _numeric(term)
    if {factor.width for factor in own} != {1}:
        return False
    texts = {factor.expression.text for factor in own}
    others = [_numeric(other) for other in terms if {factor.expression.text for factor in _numeric(other)} != texts]
    return not any(set(_variables(own)) & set(_variables(other)) for other in others)


def slope_sections(model: BoundModel, estimate: Estimate) -> Iterator[Section]:
    """One section, or none if there is no slope."""
    survival = model.probabilities["survival"]
    if not survival.block:
        return
    terms = dict(coefficients.terms_of(survival.block))
    slopes = {name: term for name, term in terms.items() if _is_slope(term, set(terms.values()))}
    if not slopes:
        return
    numbers = _variables(factor for term in slopes.values() for factor in _numeric(term))
    remarks = [f"Slopes on the {survival.link.name} scale, with 95% intervals. p tests a slope of 0."]
    references = dict.fromkeys(
        f"{coded.factor.expression.text} {coded.factor.labels[0]}"
        for term in slopes.values()
        for coded in term
        if coded.reduced and coded.factor.labels
    )
    if references:
        remarks.append(f"A slope is that for {', '.join(references)}, and [T.level] marks a difference from it.")
    if survival.block.smooths:
        remarks.append("That of a smooth is only its curve's overall slope.")
    curved = [name for name in _variables(x for term in terms.values() for x in _numeric(term)) if name not in numbers]
    if curved:
        remarks.append(f"It also depends on {' and '.join(curved)}, but not by one slope: predict or plot it.")
    table = coefficients.tidy(model, estimate).loc[list(slopes)].reset_index()
    table = table[["coefficient", "estimate", "se", "lower", "upper", "p", "note"]]
    yield Section(f"How survival depends on {' and '.join(numbers)}", tuple(remarks), table)
