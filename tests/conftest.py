from pathlib import Path

import pytest

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@pytest.fixture(scope="session")
def cases():
    """The folder of data with known answers, which is not distributed with the project."""
    if not CASES.is_dir():
        pytest.skip("the data with known answers (../shared/cases) are absent")
    return CASES
