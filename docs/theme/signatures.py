"""A Griffe extension for the API reference. It shows each signature as a caller sees it."""

from __future__ import annotations

from typing import Any

import griffe

# Defaults that the source writes through a helper, and the values that they stand for.
_DEFAULTS = {"optional()": "None", "_CONSTANT": '"1"', "dict()": "{}"}


def _spell_out(parameter: griffe.Parameter, module: griffe.Module) -> None:
    """`time: _Names` becomes `time: str | Sequence[str] | None`, and `error=optional()` becomes `error=None`."""
    parameter.default = _DEFAULTS.get(str(parameter.default), parameter.default)
    if isinstance(parameter.annotation, griffe.ExprName):
        alias = module.members.get(parameter.annotation.name)
        if isinstance(alias, griffe.Attribute):
            parameter.annotation = alias.value


def _visit(owner: griffe.Module | griffe.Class) -> None:
    for member in owner.members.values():
        if isinstance(member, griffe.Function):
            for parameter in member.parameters:
                _spell_out(parameter, member.module)
        elif isinstance(member, griffe.Module | griffe.Class):
            _visit(member)


class PlainSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, loader: griffe.GriffeLoader, **_: Any) -> None:
        # Griffe writes the dataclasses' constructors in this same event, so they may not be there yet.
        griffe.DataclassesExtension().on_package(pkg=pkg, loader=loader)
        _visit(pkg)
