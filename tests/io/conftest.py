import pytest

from jaxcbm._io.readings import read_readings


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "r.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_readings(tmp_path / "r.csv", **options)

    return run
