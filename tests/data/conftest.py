import pytest

import mrr_jax as mrr


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    """Read text or bytes as a file."""
    return lambda content, name="data.csv", **options: mrr.read(save(content, name), **options)


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, name="data.csv", **options):
        with pytest.raises(mrr.DataError) as error:
            read(content, name, **options)
        return str(error.value)

    return refusal


@pytest.fixture
def strings():
    """Histories' codes as a string per row."""
    return lambda data: ["".join(map(str, row)) for row in data.codes]
