"""The public names, their arguments and the command's flags are those of interface.txt.

A line there is a promise: add new ones, and change one only so that every call it allowed still works.
"""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import mrr_jax as mrr
from mrr_jax.cli.main import main

pytestmark = pytest.mark.core
HERE = Path(__file__).parent


def call(name, function):
    signature = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def members(name, kind):
    declares_fields = kind.__base__ if kind is mrr.Histories else kind
    for member in sorted({*dir(kind), *inspect.get_annotations(declares_fields)}):
        if not member.startswith("_"):
            found = getattr(kind, member, None)
            yield call(f"{name}.{member}", found) if inspect.isfunction(found) else f"{name}.{member}"


def python_interface():
    for name in mrr.__all__:
        found = getattr(mrr, name)
        if inspect.ismodule(found):
            yield from (call(f"{name}.{x}", getattr(found, x)) for x in found.__all__)
        elif inspect.isfunction(found):
            yield call(name, found)
        elif issubclass(found, Exception):
            yield f"{name} < {found.__base__.__name__}"
        elif name in ("Bootstrap", "Fit", "Likelihood", "Posterior", "Study"):  # users get these, and never make them
            yield from members(name, found)
        else:
            yield call(name, found)
            yield from members(name, found) if name in ("Histories", "Model") else ()


def command_interface(words="mrr-jax", command=main):
    spellings = [
        "/".join(x.opts + x.secondary_opts) if isinstance(x, click.Option) else x.name.upper() for x in command.params
    ]
    yield " ".join([words, *spellings])
    if isinstance(command, click.Group):
        for name in command.list_commands(context := click.Context(command)):
            yield from command_interface(f"{words} {name}", command.get_command(context, name))


def test_the_interface_is_as_promised():
    assert [*python_interface(), *command_interface()] == (HERE / "interface.txt").read_text(
        encoding="utf-8"
    ).splitlines()


def test_exports_load_on_first_use_and_no_module_hides_one():
    program = (
        "import inspect, sys; import mrr_jax as mrr; assert 'pandas' not in sys.modules;"
        "assert dir(mrr) == mrr.__all__ and not hasattr(mrr, 'nothing');"
        "assert inspect.ismodule(mrr.datasets) and mrr.errors.ModelError is mrr.ModelError;"
        "assert mrr.Fit and 'jax' not in sys.modules and 'matplotlib' not in sys.modules;"
        "import mrr_jax.api.info; assert inspect.isfunction(mrr.info)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr


def test_the_reference_names_all_of_it():
    page = HERE.parent / "docs" / "reference.md"
    words = set(re.findall(r"\w+", page.read_text(encoding="utf-8")))
    names = [*mrr.__all__, *(x for kind in (mrr.Fit, mrr.Model, mrr.Likelihood) for x in dir(kind) if x[0] != "_")]
    assert [x for x in [*names, *main.list_commands(click.Context(main))] if x not in words] == []
