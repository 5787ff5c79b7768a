"""No output is an input, another output or part of a store, and a failed write costs nothing."""

import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from jaxcbm._present.files import check_files
from jaxcbm._sweep.names import UNFINISHED

posix = pytest.mark.skipif(os.name != "posix", reason="it needs links and signals")
# Each command with its inputs, and its outputs' flags with a suffix that they take.
COMMANDS = {
    "optimize study": {"--report": ".html", "--save-policy": ".json"},
    "fit readings": {"--out": ".toml", "--plot": ".png"},
    "advise study readings --policy policy": {"--out": ".csv", "--report": ".html"},
    "sweep study --vary d_cm=9,10": {"--csv": ".csv", "--out": ".zarr"},
    "fleet study assets": {"--out": ".xlsx"},
}
INPUTS = ("study", "readings", "policy", "assets")
PAIRS = [
    (command, flag, suffix, name)
    for command, flags in COMMANDS.items()
    for flag, suffix in flags.items()
    for name in INPUTS
    if name in command.split()
]


@posix
@pytest.mark.parametrize("link", [os.rename, os.symlink, os.link])
@pytest.mark.parametrize(("command", "flag", "suffix", "name"), PAIRS)
def test_no_output_is_an_input(cli, command, flag, suffix, name, link):
    Path(name).write_text("mine")
    link(name, output := f"other{suffix}")
    words = [output if word == name and link is os.rename else word for word in command.split()]
    assert f"{output} would overwrite the {name}" in cli(*words, flag, f"./{output}", "--force").error
    assert Path(output).read_text() == "mine"


@posix
@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("command", [command for command, flags in COMMANDS.items() if len(flags) == 2])
def test_no_two_outputs_are_one(cli, command, exists):
    (one, first), (other, second) = ((flag, f"out{suffix}") for flag, suffix in COMMANDS[command].items())
    if exists:
        Path(first).touch()
    (os.link if exists else os.symlink)(first, second)
    assert "would overwrite the" in cli(*command.split(), one, first, other, second, "--force").error


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sweep out.csv.unfinished/study --vary d_cm=9 --out out.csv.unfinished", "overwrite the study"),
        ("fleet study out.csv.unfinished/assets --out out.csv", "overwrite the assets"),
        ("optimize study --report done/zarr.json --force", "inside the store"),
        ("fit readings --out done/cost_rate/c.0 --force", "inside the store"),
        ("sweep study --vary d_cm=9 --out begun/inner.zarr", "inside the store"),
        ("fleet study assets --out begun/a.csv", "inside the store"),
        ("advise - readings --policy -", "the study and the policy cannot both"),
        ("simulate - --policy -", "cannot both come from standard input"),
        ("fleet - -", "cannot both come from standard input"),
    ],
)
def test_stores_and_pipes(cli, command, cause):
    for folder in "out.csv.unfinished", "done/cost_rate", f"begun/{UNFINISHED}":
        Path(folder).mkdir(parents=True)
    Path("done/zarr.json").write_text('{"attributes": {"jaxcbm_version": "0.1.0"}}')
    assert cause in cli(*command.split()).error


def test_an_output_is_not_the_file_behind_a_stream(cli, blade, monkeypatch):
    with open(blade) as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite the study" in cli("optimize", "-", "--report", blade, "--force").error


def test_standard_output_is_not_added_to_an_input(cli, blade, monkeypatch):
    with open(blade, "a") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        assert "standard output goes to the study" in cli("evaluate", blade).error


def test_neighbours_and_others_stores_are_allowed(tmp_path):
    (tmp_path / "zarr.json").write_text("{}")
    (tmp_path / "a.toml").touch()
    inputs, outputs = {"study": str(tmp_path / "a.toml")}, {"--csv": str(tmp_path / "a.toml.csv")}
    check_files(inputs, outputs, store=tmp_path / "a")


def test_a_full_disk_behind_standard_output(cli, monkeypatch):
    class Full(io.StringIO):
        def flush(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert "cannot write standard output: no space left" in cli("example", "blade").error


STOPPED = """
import os, signal, sys, time
from jaxcbm._cli import app
from jaxcbm._io.text import writing

def command(*arguments, **options):
    with writing("out.csv"):
        try:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
        finally:
            time.sleep(60 * (sys.argv[1] == "busy"))

app.app = command
app.main()
"""


@posix
@pytest.mark.parametrize("main_thread", ["listening", "busy"])
def test_a_request_to_end_leaves_no_draft(tmp_path, main_thread):
    command = [sys.executable, "-c", STOPPED, main_thread]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (128 + signal.SIGTERM, "Stopped.\n")
    assert not list(tmp_path.iterdir())
