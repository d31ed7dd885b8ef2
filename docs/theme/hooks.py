"""MkDocs hooks. The pages are written for GitHub, and these make the site show them as GitHub does."""

from __future__ import annotations

import ast
import html
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

# Under this name, a warning fails a strict build.
log = logging.getLogger("mkdocs.hooks.manual")

_MATH_FENCE = re.compile(r"^```math\n(.*?)\n```$", re.S | re.M)
_TABLE_ROW = re.compile(r"^\|.*", re.M)
_CODE_SPAN = re.compile(r"`[^`]+`")
_LINK_OUT = re.compile(r"(?<!!)\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)")
# How pymdownx.arithmatex marks an equation: a span within a line, or a div on its own.
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_UNKNOWN_COMMAND = re.compile(r">(\\[A-Za-z]+)<")


def _with_plain_pipes(row: re.Match[str]) -> str:
    """In a table GitHub needs `(1\\|id)`, whose backslash Python-Markdown would show."""
    return _CODE_SPAN.sub(lambda span: span[0].replace("\\|", "|"), row[0])


def _check_api_page(markdown: str, root: Path) -> None:
    """Warn of each public name that has no entry."""
    stub = ast.parse((root / "mrr_jax" / "__init__.pyi").read_text(encoding="utf-8"))
    public = {alias.asname for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names}
    listed = set(re.findall(r"^::: mrr_jax\.(\w+)", markdown, re.M))
    for name in sorted(public - listed):
        log.warning("api.md has no entry for mrr_jax.%s. Add the line '::: mrr_jax.%s'.", name, name)


def on_page_markdown(markdown: str, page: Any, config: Any, **_: Any) -> str:
    root = Path(config.config_file_path).parent

    def as_path(link: re.Match[str]) -> str:
        """The site holds only docs/, so another file is named. A link to no file is left for MkDocs to report."""
        text, path = link.groups()
        if not (root / path).exists():
            return link[0]
        return f"`{path}`" if text.strip("`") == path else f"{text} (`{path}` in the repository)"

    if page.file.src_uri == "api.md":
        _check_api_page(markdown, root)
    markdown = _MATH_FENCE.sub(lambda fence: f"$$\n{fence[1]}\n$$", markdown)
    markdown = _TABLE_ROW.sub(_with_plain_pipes, markdown)
    return _LINK_OUT.sub(as_path, markdown)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Equations become MathML, which browsers draw with no script."""

    def as_mathml(equation: re.Match[str]) -> str:
        tag, latex = equation.groups()
        mathml = convert(html.unescape(latex).strip(), display="block" if tag == "div" else "inline")
        for command in _UNKNOWN_COMMAND.findall(mathml):
            log.warning("%s has an equation with the unknown command %s.", page.file.src_uri, command)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(as_mathml, content)
