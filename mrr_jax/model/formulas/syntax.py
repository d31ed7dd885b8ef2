"""Text to a tree, by R's grammar. The same tree serves for terms (`a * b`) and for arithmetic (`I(a * b)`).

Python's `**`, `%`, `//` and `[1, 2]` are understood too, with the precedence that they have there.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple


class Unreadable(ValueError):
    """Why a formula cannot be read. The caller adds which formula."""


class Kind(Enum):
    """What a token or a node is."""

    NUMBER = auto()
    TEXT = auto()
    NAME = auto()
    QUOTED_NAME = auto()  # in backticks
    SYMBOL = auto()
    END = auto()
    UNARY = auto()
    BINARY = auto()
    CALL = auto()
    KEYWORD = auto()  # df=3, in a call
    LIST = auto()  # [1, 2] or (1, 2)
    BRACKETS = auto()
    BRACES = auto()


class Token(NamedTuple):
    """`word` is without quotes. `start` and `stop` are its place in the formula."""

    kind: Kind
    word: str
    start: int
    stop: int


@dataclass(frozen=True)
class Node:
    """`word` is the operator, the function, the name or the literal. `source` is the whole node as written."""

    kind: Kind
    word: str
    children: tuple[Node, ...] = ()
    source: str = field(default="", compare=False)

    def walk(self) -> Iterator[Node]:
        """This node and all below it, in the order written."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += reversed(node.children)

    @property
    def is_name(self) -> bool:
        """Whether it is a name, with or without backticks."""
        return self.kind in (Kind.NAME, Kind.QUOTED_NAME)


COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# From the loosest to the tightest, as in R's help page ?Syntax.
_PRECEDENCE = (
    ("|", "||"),
    ("&", "&&"),
    ("unary !",),
    COMPARISONS,
    ("+", "-"),
    ("*", "/", "%", "//"),
    ("%%", "%/%", "%in%"),
    (":",),
    ("unary -", "unary +"),
    ("^",),
)
_TIGHTNESS = {symbol: rank for rank, symbols in enumerate(_PRECEDENCE) for symbol in symbols}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ADVICE = {"=": " (to compare, write ==)", "and": " (write &)", "or": " (write |)", "in": " (write %in%)"}

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<NUMBER>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?)L?(?![\w.])
    |(?P<NAME>[\w.]+)
    |`(?P<QUOTED_NAME>[^`]+)`
    |(?P<TEXT>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<SYMBOL>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S)""",
    re.VERBOSE,
)
_ESCAPE = re.compile(r"""\\(?:["'\\nt]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4})""")


def tokens(text: str) -> list[Token]:
    """The words and symbols of a formula."""
    found = []
    for match in _TOKEN.finditer(text):
        kind = Kind[str(match.lastgroup)]
        word = match.group(kind.name)
        if kind is Kind.TEXT:
            word = _ESCAPE.sub(lambda escape: escape.group().encode().decode("unicode_escape"), word[1:-1])
        elif kind is Kind.SYMBOL and word in "'\"`":
            raise Unreadable(f"the quote {word} is not closed")
        elif kind is Kind.SYMBOL and word == "**":
            word = "^"
        found.append(Token(kind, word, match.start(), match.end()))
    return found


class _Parser:
    """Precedence climbing: an operand takes in every operator that binds at least as tightly as is asked."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [*tokens(text), Token(Kind.END, "", len(text), len(text))]
        self._position = 0

    def whole(self) -> Node:
        node = self._expression()
        if self._next.kind is not Kind.END:
            raise self._unexpected()
        return node

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    @property
    def _symbol(self) -> str:
        return self._next.word if self._next.kind is Kind.SYMBOL else ""

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _node(self, kind: Kind, word: str, children: list[Node], start: int) -> Node:
        stop = self._tokens[self._position - 1].stop
        return Node(kind, word, tuple(children), self._text[start:stop])

    def _unexpected(self) -> Unreadable:
        token = self._next
        if token.kind is Kind.END:
            return Unreadable("it ends too soon, after an operator or inside a bracket")
        before = self._text[: token.start].strip()
        place = f"after '{before[-30:]}'" if before else "at the start"
        written = self._text[token.start : token.stop]
        return Unreadable(f"'{written}' is not allowed {place}{_ADVICE.get(written, '')}")

    def _expression(self, least: int = 0) -> Node:
        start = self._next.start
        left = self._operand()
        while _TIGHTNESS.get(self._symbol, -1) >= least:
            symbol = self._take().word
            # Only powers group from the right: 2^3^2 is 2^(3^2).
            right = self._expression(_TIGHTNESS[symbol] + (symbol != "^"))
            left = self._node(Kind.BINARY, symbol, [left, right], start)
            if symbol in COMPARISONS and self._symbol in COMPARISONS:
                raise Unreadable("comparisons cannot be chained; join them with &, as in I(1 < x & x < 3)")
        return left

    def _operand(self) -> Node:
        start = self._next.start
        if f"unary {self._symbol}" in _TIGHTNESS:
            symbol = self._take().word
            return self._node(Kind.UNARY, symbol, [self._expression(_TIGHTNESS[f"unary {symbol}"])], start)
        if self._symbol in _CLOSING:
            return self._bracketed()
        if self._next.kind in (Kind.SYMBOL, Kind.END):
            raise self._unexpected()
        token = self._take()
        if token.kind is Kind.NAME and self._symbol == "(":
            self._take()
            return self._node(Kind.CALL, token.word, self._items(")", allows_keywords=True), start)
        return self._node(token.kind, token.word, [], start)

    def _bracketed(self) -> Node:
        opening = self._take()
        items = self._items(_CLOSING[opening.word], allows_keywords=False)
        if opening.word == "[" or len(items) != 1:
            return self._node(Kind.LIST, "", items, opening.start)
        return self._node(Kind.BRACKETS if opening.word == "(" else Kind.BRACES, "", items, opening.start)

    def _items(self, closing: str, allows_keywords: bool) -> list[Node]:
        items = []
        while self._symbol != closing:
            item = self._expression()
            if allows_keywords and item.kind is Kind.NAME and self._symbol == "=":
                self._take()
                value = self._expression()
                item = Node(Kind.KEYWORD, item.word, (value,), f"{item.word}={value.source}")
            items.append(item)
            if self._symbol == ",":
                self._take()
            elif self._symbol != closing:
                raise self._unexpected()
        self._take()
        return items


def read_tree(text: str) -> Node:
    """The tree of a formula's right-hand side."""
    return _Parser(text).whole()


def unbracketed(node: Node) -> Node:
    """The same calculation without its brackets, whose work the tree's shape has done."""
    if node.kind in (Kind.BRACKETS, Kind.BRACES):
        return unbracketed(node.children[0])
    return Node(node.kind, node.word, tuple(map(unbracketed, node.children)), node.source)
