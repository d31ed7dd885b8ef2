import re
from pathlib import Path

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "data.md"


def test_the_examples_run(tmp_path, monkeypatch):
    text = MANUAL.read_text(encoding="utf-8")
    for name, content in re.findall(r"`([\w.]+)`:\n```\w+\n(.*?)```", text, re.S):
        (tmp_path / name).write_text(content, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, names)
    assert names["females"].n_animals == 1
