"""What all figures share: colours, axes, and labels that stay text. matplotlib loads on first use."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from mrr_jax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness. Markers and dashes repeat the distinction.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
BAND_ALPHA = 0.18
SIZE = (6.4, 4.0)  # inches


def series(k: int) -> tuple[str, str, str]:
    """The colour, marker and dash of the k-th series."""
    return COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)], DASHES[k % len(DASHES)]


def literal(text: object, most: int = 70) -> str:
    """Text from the data as a label: shortened, and never taken for mathematics."""
    shown = "".join(char if char.isprintable() else " " for char in str(text))
    shown = shown if len(shown) <= most else f"{shown[: most // 2]}\u2026{shown[1 - most // 2 :]}"
    return shown.replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The user's axes as they are, or else new ones in a pyplot figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return dressed(pyplot.subplots(figsize=size, layout="constrained")[1])
    if not isinstance(ax, Axes):
        raise ModelError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def dressed(ax: Axes) -> Axes:
    """Give axes of our own making the common look. No global setting is touched."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def stamp(ax: Axes, text: str) -> None:
    """Write a warning across the picture, where it stays if the picture is copied."""
    place = ax.transAxes
    ax.text(0.5, 0.5, text, transform=place, ha="center", size="xx-large", color=COLOURS[1], alpha=0.6)


def _columns(labels: list[str], width: float) -> int:
    """The number of columns that gives the fewest rows within this width, in inches."""
    for rows in range(1, len(labels)):
        columns = np.array_split([0.42 + 0.062 * len(label) for label in labels], -(-len(labels) // rows))
        if sum(column.max() for column in columns) <= 1.1 * width:
            return len(columns)
    return 1


def legend(ax: Axes, entries: list[tuple[Any, str]], title: str = "") -> None:
    """A legend above the axes, where it hides nothing. Labels may start with an underscore."""
    if not entries:
        if title:
            ax.set_title(literal(title, 200), loc="left", fontsize="small")
        return
    labels = [literal(label, 44) for _, label in entries]
    width = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    box = ax.legend(
        [handle for handle, _ in entries],
        ["."] * len(entries),
        title=textwrap.fill(literal(title, 200), int(14 * width)) or None,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=_columns(labels, width),
        handlelength=1.8,
        handletextpad=0.5,
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.2,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)
