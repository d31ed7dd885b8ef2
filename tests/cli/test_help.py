"""The lists of commands."""

import pytest
from click.testing import CliRunner

from mrr_jax.cli.main import main


@pytest.mark.parametrize("words", [[], ["check"]])
def test_each_command_has_one_whole_line(words):
    # In a terminal of 80 columns, click leaves a margin of two.
    text = CliRunner().invoke(main, [*words, "--help"], terminal_width=78).output
    lines = text.partition("Commands:\n")[2].splitlines()
    assert lines
    for line in lines:
        assert not line.startswith("   ") and line.endswith(".") and not line.endswith("..."), line
