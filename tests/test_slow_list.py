"""tests/slow.txt names only tests that exist, so that a renamed one does not slip back into the everyday run."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_every_entry_names_a_file_or_a_test_in_it():
    lines = (ROOT / "tests" / "slow.txt").read_text(encoding="utf-8").splitlines()
    for file, _, name in (line.partition("::") for line in lines if line and not line.startswith("#")):
        assert f"def {name}{'(' if name else 'test_'}" in (ROOT / file).read_text(encoding="utf-8"), (file, name)
