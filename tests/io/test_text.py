import os
import subprocess
import sys

import pytest

import jaxcbm as cbm
from jaxcbm._io.text import write_text, writing


def test_a_file_is_overwritten_only_when_asked(tmp_path):
    path = tmp_path / "out.txt"
    write_text(path, "first")
    with pytest.raises(cbm.InputError, match="already exists"):
        write_text(path, "second")
    assert path.read_text() == "first"
    write_text(path, "third", overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["third"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(cbm.InputError, match="no space left"), writing(path, overwrite=True) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "out.txt"
    with pytest.raises(cbm.InputError, match="already exists"), writing(path) as draft:
        draft.write_text("ours")
        path.write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize(("name", "cause"), [("", "it is a folder"), ("none/out.txt", "there is no folder")])
def test_places_that_cannot_be_written(tmp_path, name, cause):
    with pytest.raises(cbm.InputError, match=cause):
        write_text(tmp_path / name, "text", overwrite=True)


@pytest.mark.skipif(os.name != "posix", reason="it needs locks")
def test_a_write_clears_the_drafts_of_killed_runs_and_nothing_else(tmp_path):
    killed = "import os, jaxcbm._io.text as text\nwith text.writing('out.txt'): os._exit(0)"
    subprocess.run([sys.executable, "-c", killed], cwd=tmp_path, check=True)
    (stale,) = tmp_path.iterdir()
    theirs = [
        tmp_path / name for name in (".draft-0123456789ab.txt", ".jaxcbm-notes.draft", f"{stale.name}2")
    ]
    for path in theirs:
        path.touch()
    (link := tmp_path / f".jaxcbm-{'0' * 16}.draft").symlink_to(theirs[0])
    with writing(tmp_path / "slow.txt") as live:
        write_text(tmp_path / "quick.txt", "text")
        assert set(tmp_path.iterdir()) == {*theirs, link, live, tmp_path / "quick.txt"}
