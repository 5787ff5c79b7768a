"""Imports point one way, and the core stays light."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jaxcbm

PACKAGE = Path(jaxcbm.__file__).parent
LAYERS = [
    {"__main__", "_cli", "plot"},
    {"_present"},
    {"_sweep"},
    {"_io"},
    {"_inference"},
    {"_adaptive"},
    {"_postoptimal", "_choose"},
    {"_optimize"},
    {"_table"},
    {"_analysis"},
    {"_solvers"},
    {"_state"},
    {"_processes"},
    {"_model"},
    {"_runtime"},
    {"_numerics"},
    {"_errors", "_source", "_version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        depth = DEPTH[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for module in imported(path):
            package, part, *_ = *module.split("."), "_present"  # which may use the public names
            if package == "jaxcbm" and DEPTH[part] < depth:
                upward.append(f"{path.relative_to(PACKAGE)} imports {module}")
    assert not upward


def test_the_core_loads_no_other_library_and_changes_no_setting():
    script = """
import sys, jax, optax
before, settings = {name.split(".")[0] for name in sys.modules}, dict(jax.config.values)
import jaxcbm as cbm
cbm.cost_rate, cbm.grid, cbm.optimize, cbm.optimize_schedule, cbm.optimize_adaptive
cbm.simulate, cbm.endings, cbm.fit
assert dict(jax.config.values) == settings
print(*{name.split(".")[0] for name in sys.modules} - before - set(sys.stdlib_module_names))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split() == [
        b"jaxcbm"
    ]


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")
    public = {*jaxcbm.__all__, "plot"} - {"__version__"}
    assert set(re.findall(r"^::: jaxcbm\.(\w+)$", page, re.MULTILINE)) == public
