"""A titled sequence of sentences and tables that shows as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

import pandas as pd

from mrr_jax.support.digits import cells_of

_LINE_LENGTH = 80  # characters: a terminal's usual width, and R's
_INDENT = "  "
_GAP = "  "  # between columns
_NARROWEST_LABELS = 12  # characters. With less room, most labels would need a line of their own


class _Column(NamedTuple):
    """A table's column as text. Numbers are aligned to the right."""

    header: str
    cells: list[str]
    is_numeric: bool

    def padded(self) -> list[str]:
        """The header and the cells, all of one width."""
        cells = _points_in_line(self.cells) if self.is_numeric else self.cells
        texts = [_printable(text) for text in (self.header, *cells)]
        width = max(map(len, texts))
        return [text.rjust(width) if self.is_numeric else text.ljust(width) for text in texts]

    def tagged(self) -> list[str]:
        """The header and the cells as HTML."""
        style = f'style="text-align:{"right" if self.is_numeric else "left"}"'
        return [f"<th {style}>{escape(self.header)}</th>", *(f"<td {style}>{escape(cell)}</td>" for cell in self.cells)]


def _points_in_line(numbers: list[str]) -> list[str]:
    """Padded on the right, so that their decimal points are below one another."""
    tails = [len(number) - number.index(".") if "." in number else 0 for number in numbers]
    longest = max(tails, default=0)
    return [number + " " * (longest - tail) for number, tail in zip(numbers, tails, strict=True)]


def _width(padded: list[list[str]]) -> int:
    return len(_GAP.join(column[0] for column in padded))


def _rows(padded: list[list[str]], has_labels: bool, width: int) -> list[str]:
    """A table's lines. Where that makes it fit, a long label in the first column has a line of its own."""
    room = width - _width(padded[1:]) - len(_GAP)
    if not has_labels or _width(padded) <= width or room < _NARROWEST_LABELS:
        return [_GAP.join(row).rstrip() for row in zip(*padded, strict=True)]
    lines = []
    for padded_label, *cells in zip(*padded, strict=True):
        label = padded_label.rstrip()
        if len(label) > room:
            lines.append(label)
            label = ""
        lines.append(_GAP.join([label.ljust(room), *cells]).rstrip())
    return lines


def _printable(text: str) -> str:
    """Control characters in a name from the data must not reach a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


@dataclass(frozen=True, eq=False)
class Section:
    """A heading, then sentences, then a table whose index is not shown. Each may be empty.

    `decimals` fixes those of some columns. The others get as many as they need.
    """

    heading: str = ""
    lines: tuple[str, ...] = ()
    table: pd.DataFrame | None = None
    decimals: Mapping[str, int] = field(default_factory=dict)

    def _columns(self) -> list[_Column]:
        if self.table is None:
            return []
        return [
            _Column(str(name), cells, pd.api.types.is_numeric_dtype(values))
            for (name, values), cells in zip(self.table.items(), cells_of(self.table, self.decimals), strict=True)
        ]

    @property
    def _room(self) -> int:
        return _LINE_LENGTH - len(_INDENT) if self.heading else _LINE_LENGTH

    def is_narrow(self) -> bool:
        """Whether each row of the table fits on a line."""
        return _width([column.padded() for column in self._columns()]) <= self._room

    def text(self) -> str:
        """The section for a terminal."""
        # A name or a path stays whole, so that it can be copied.
        wrapper = textwrap.TextWrapper(
            self._room, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
        )
        lines = [wrapper.fill(_printable(line)) for line in self.lines]
        columns = self._columns()
        if columns:
            lines += _rows([column.padded() for column in columns], not columns[0].is_numeric, self._room)
        body = "\n".join(lines)
        return f"{_printable(self.heading)}\n{textwrap.indent(body, _INDENT)}" if self.heading else body

    def html(self) -> str:
        """The section for a page, with all text escaped."""
        parts = [f"<h4>{escape(self.heading)}</h4>"] if self.heading else []
        parts += [f"<p>{escape(line)}</p>" for line in self.lines]
        columns = [column.tagged() for column in self._columns()]
        if columns:
            head, *body = (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
            parts.append(f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>")
        return "\n".join(parts)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Text when printed, HTML as the last line of a notebook cell."""

    title: str
    sections: tuple[Section, ...]

    def __str__(self) -> str:
        return "\n\n".join([_printable(self.title), *(section.text() for section in self.sections)])

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        """Whether it says this, wherever its lines happen to break."""
        return " ".join(text.split()) in " ".join(str(self).split())

    def _repr_html_(self) -> str:
        body = "\n".join(section.html() for section in self.sections)
        # These classes stop a notebook from typesetting a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(self.title)}</h3>\n{body}</div>'
