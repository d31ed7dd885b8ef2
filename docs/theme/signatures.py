"""A Griffe extension for the API reference: it spells out the type aliases that mean nothing outside their module."""

from __future__ import annotations

from typing import Any

import griffe


class SpellOutAliases(griffe.Extension):
    """`time: _Names` becomes `time: str | Sequence[str] | None`."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if not isinstance(parameter.annotation, griffe.ExprName):
                continue
            alias = func.module.members.get(parameter.annotation.name)
            if isinstance(alias, griffe.Attribute):
                parameter.annotation = alias.value
