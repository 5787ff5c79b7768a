"""The package, installed away from the checkout, does the main job. Only its dependencies are reused."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from jaxcbm._cli.app import app

ROOT = Path(__file__).parents[1]
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
# pip fetches the build backend, unless it is at hand.
ALONE = ("--no-deps", *(["--no-build-isolation"] if importlib.util.find_spec("hatchling") else []))


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_lowest_versions_are_tried_on_every_command():
    script = (ROOT / ".ci/lowest").read_text("utf-8")
    assert [name for name in typer.main.get_command(app).commands if f"jaxcbm {name} " not in script] == []


def files(package):
    found = (path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(package) for path in found}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree's package, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "jaxcbm", folder / "jaxcbm", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--message", "Package")
    return folder


@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_optimises_the_blade(source, origin, tmp_path):
    target, wanted = tmp_path / "site", f"git+{source.as_uri()}"
    if origin == "wheel":
        run(*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, source)
        (wanted,) = tmp_path.glob("*.whl")
    run(*PIP, "install", *ALONE, "--target", target, wanted)
    assert files(target / "jaxcbm") == files(source / "jaxcbm")

    away = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(target)}}
    assert run(sys.executable, "-c", "import jaxcbm; print(jaxcbm.__file__)", **away).startswith(str(target))
    (tmp_path / "blade.toml").write_text(run(sys.executable, "-m", "jaxcbm", "example", "blade", **away))
    answer = json.loads(run(target / "bin" / "jaxcbm", "optimize", "blade.toml", "--json", **away))
    assert answer["strategies"][answer["best"]]["cost_rate"] == pytest.approx(6885.5225, rel=1e-6)
