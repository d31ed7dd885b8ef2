"""How a factor is spelled in the names of coefficients: `I(x^2)` gives `I(x ** 2)`.

Users' programs and saved fits hold these names, so they must not change. A name is only a label. It can lack
brackets that Python would not need, so nothing is ever worked out from it.
"""

from __future__ import annotations

import ast
import re

from mrr_jax.model.formulas.syntax import Kind, Node, tokens


def as_written(node: Node) -> str:
    """The factor with regular spaces and quotes, and every bracket that it was given."""
    parts = [as_written(child) for child in node.children]
    match node.kind:
        case Kind.TEXT:
            return repr(node.word)
        case Kind.QUOTED_NAME:
            return f"`{node.word}`"
        case Kind.UNARY:
            return node.word + parts[0]
        case Kind.BINARY:
            return {":": ":", "^": " ** "}.get(node.word, f" {node.word} ").join(parts)
        case Kind.KEYWORD:
            return f"{node.word}={parts[0]}"
        case Kind.LIST:
            return f"[{', '.join(parts)}]"
        case Kind.CALL | Kind.BRACKETS | Kind.BRACES:
            return f"{node.word}({', '.join(parts)})"
    return node.word


def tidied(node: Node) -> str:
    """The factor as Python would print it; or as written, if it has something that only R can say."""
    words = tokens(node.source)
    quoted = [token.word for token in words if token.kind is Kind.QUOTED_NAME]
    python = []
    for token in words:
        if token.kind in (Kind.NAME, Kind.QUOTED_NAME) and token.word in quoted:
            python.append(f"_quoted_{quoted.index(token.word)}_")
        elif token.kind is Kind.TEXT:
            python.append(repr(token.word))
        else:
            python.append("**" if token.word == "^" else token.word)
    try:
        printed = ast.unparse(ast.parse(" ".join(python), mode="eval"))
    except (SyntaxError, ValueError, MemoryError):  # the last is Python's word for too many brackets
        return as_written(node)
    names = {f"_quoted_{k}_": f"`{name}`" for k, name in enumerate(quoted)}
    return re.sub(r"_quoted_\d+_", lambda alias: names.get(alias.group(), alias.group()), printed)
