import json
from typing import NamedTuple

import pytest

from jaxcbm.__main__ import main
from jaxcbm._io.examples import example_text


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))

    @property
    def error(self):
        """The one line of a refusal."""
        assert (self.status, self.out, self.err.count("\n")) == (2, "", 1), self
        return self.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `jaxcbm` with these arguments, in this process and an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run


@pytest.fixture
def study_file(tmp_path):
    """Write the blade study with some text replaced and some added, and give its path."""

    def write(changes=None, added=""):
        text = example_text("blade")
        for old, new in (changes or {}).items():
            assert old in text
            text = text.replace(old, new)
        (path := tmp_path / "study.toml").write_text(text + added, encoding="utf-8")
        return path

    return write


@pytest.fixture
def blade(tmp_path):
    (path := tmp_path / "blade.toml").write_text(example_text("blade"), encoding="utf-8")
    return path
