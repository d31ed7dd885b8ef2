"""A model as the user wrote it, checked as far as is possible without data."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral
from types import MappingProxyType
from typing import Any, TypeVar

from mrr_jax.errors import ModelError, suggestion
from mrr_jax.model.fixed_keys import flattened
from mrr_jax.model.links import LINKS
from mrr_jax.model.processes.base import BaseProcess, check_formula
from mrr_jax.support.from_r import int_if_whole, is_number, shown
from mrr_jax.support.mark_names import our_name

PROBABILITIES = ("survival", "recapture", "recovery", "fidelity")
_OPTIONAL = ("recovery", "fidelity")  # their formulas may be None
# For the message when one of these options is not a dict.
_EXAMPLES = {
    "covariates": "{'mass': AR1()}",
    "age_classes": "{'young': 0, 'adult': 2}",
    "fixed": "{'recapture': {2001: 0.0}, 'survival:mass': 0.2}",
    "links": "{'survival': 'cloglog'}",
}
_Class = TypeVar("_Class", bound=type)


def _number(value: Any, what: str, probability: bool = False) -> float:
    if not is_number(value) or not math.isfinite(value) or (probability and not 0 <= float(value) <= 1):
        wanted = "a probability from 0 to 1" if probability else "a finite number"
        raise ModelError(f"{what} must be {wanted}, not {shown(value)}.")
    return float(value)


def _fixed(name: str, value: Any) -> Any:
    """The checked value of a coefficient, of a probability, or of a probability by occasion and level."""
    if name not in PROBABILITIES:
        return _number(value, f"The fixed value of '{name}'")
    if not isinstance(value, Mapping):
        return _number(value, f"The fixed {name}", probability=True)
    flat = flattened(value, name)
    return MappingProxyType({at: _number(p, f"The fixed {name} at {at}", probability=True) for at, p in flat.items()})


def _thawed(value: Any) -> Any:
    """Read-only mappings as plain dicts, which can be pickled and printed."""
    return {key: _thawed(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def _rebuild(cls: type, arguments: dict[str, Any]) -> Any:
    return cls(**arguments)


def _unknown_keyword(name: str, known: list[str]) -> ModelError:
    if our_name(name):
        advice = f"What MARK calls {name} is {our_name(name)}= here."
    elif name.lower() == "psi":
        advice = "Moves between states are a process: covariates={'site': States(moves='0 + origin:destination')}."
    else:
        advice = suggestion(name, known)
    return ModelError(f"A model has no argument {name}=. {advice}")


def _explains_unknown_keywords(cls: _Class) -> _Class:
    """Make a dataclass answer a keyword that it lacks with the one that was meant."""
    generated = cls.__init__  # type: ignore[misc]
    known = [option.name for option in fields(cls)]

    @functools.wraps(generated)
    def initialise(self: Any, *arguments: Any, **keywords: Any) -> None:
        for name in keywords:
            if name not in known:
                raise _unknown_keyword(name, known)
        generated(self, *arguments, **keywords)

    cls.__init__ = initialise  # type: ignore[misc]
    return cls


@_explains_unknown_keywords
@dataclass(frozen=True, kw_only=True, repr=False)
class Specification:
    """The arguments of `Model`, which documents them."""

    survival: str = "1"
    recapture: str = "1"
    recovery: str | None = None
    fidelity: str | None = None
    covariates: Mapping[str, BaseProcess] = field(default_factory=dict)
    age_classes: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)
    correlated: bool = False
    mixtures: int = 1

    def __post_init__(self) -> None:
        for probability in PROBABILITIES:
            if probability not in _OPTIONAL or getattr(self, probability) is not None:
                check_formula(getattr(self, probability), f"{probability}=")
        for option, example in _EXAMPLES.items():
            given = {} if getattr(self, option) is None else getattr(self, option)
            if not isinstance(given, Mapping):
                raise ModelError(f"{option}= must be a dict such as {example}, not {given!r}.")
            checked = {str(name): self._checked(option, str(name), value) for name, value in given.items()}
            object.__setattr__(self, option, MappingProxyType(checked))
        if len(set(self.age_classes.values())) < len(self.age_classes):
            raise ModelError(f"Two age classes start at the same age: {dict(self.age_classes)}.")
        object.__setattr__(self, "mixtures", int_if_whole(self.mixtures))
        if not isinstance(self.mixtures, Integral) or self.mixtures not in (1, 2, 3):
            raise ModelError(f"mixtures= is the number of latent classes, 2 or 3, not {self.mixtures!r}.")

    @staticmethod
    def _checked(option: str, name: str, value: Any) -> Any:
        if option == "age_classes":
            return _number(value, f"The age at which the class '{name}' starts")
        if option == "fixed":
            return _fixed(name, value)
        if option == "covariates" and not isinstance(value, BaseProcess):
            raise ModelError(f"The process for '{name}' must be such as AR1() or States(), not {value!r}.")
        if option == "links" and name not in PROBABILITIES:
            raise ModelError(f"links= names '{name}', which has no link to choose. {suggestion(name, PROBABILITIES)}")
        if option == "links" and (not isinstance(value, str) or value not in LINKS):
            raise ModelError(f"There is no link {value!r}. {suggestion(value, LINKS)}")
        return value

    def _arguments(self) -> dict[str, Any]:
        return {option.name: _thawed(getattr(self, option.name)) for option in fields(self)}

    def __reduce__(self) -> tuple:
        return _rebuild, (type(self), self._arguments())

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, probability) for probability in PROBABILITIES))

    def __repr__(self) -> str:
        defaults = Specification()._arguments()
        given = (f"{name}={value!r}" for name, value in self._arguments().items() if value != defaults[name])
        return f"{type(self).__name__}({', '.join(given)})"


def mentions(spec: Specification, probability: str) -> bool:
    """Whether the model gives this probability a formula, a link or a fixed value."""
    names = [name.partition(":")[0].partition(".")[0] for name in (*spec.links, *spec.fixed)]
    return getattr(spec, probability) is not None or probability in names
