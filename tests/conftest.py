import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from jaxcbm._runtime import cache
from tests import nan_guard

# The tests compile hundreds of programs and run each briefly. Unoptimised code compiles eight times as fast.
# Set XLA_FLAGS, even to nothing, to test the code that users get.
QUICK = ["backend_optimization_level=0"]
if jax.__version_info__ < (
    0,
    11,
):  # XLA aborts on a flag that it no longer has, and those for CPUs come and go
    QUICK += ["cpu_use_fusion_emitters=false", "cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in QUICK))
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # Thread pools that share their cores spin, and small products then take many times as long.
    cores, worker = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    os.sched_setaffinity(0, cores[worker % len(cores) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])])
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.pop("LD_PRELOAD", None)  # an allocator for the tests is not for the browser, which has its own
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)
nan_guard.install()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whatever modules are loaded, so examples would vary with the order.
providers._get_local_constants = providers.Constants

# Tests that need the same programs run in one process, which compiles them once. The workers take these
# groups in turn, and then the other files, which are short enough to keep both busy to the end. A test
# belongs to the group with its longest prefix.
GROUPS = {
    "optima": ("optimize/", "adaptive/", "test_docs", "test_plot"),
    "commands": ("cli/", "present/", "release/", "inference/test_predict", "inference/test_budget"),
    "engine": ("solvers/",),
    "meshes": ("runtime/test_meshes",),
    "likelihood": ("inference/test_log_likelihood",),
    "tables": ("sweep/test_tables",),
    "adaptive": ("slow adaptive/",),
    "range": ("solvers/test_range",),
    "experiments": ("test_experiments",),
    "benchmarks": ("test_benchmarks",),
    "installation": ("test_install",),
    "oracle": ("test_oracle",),
}


def group_of(item):
    path = item.path.relative_to(Path(__file__).parent).as_posix()
    names = (path, f"slow {path}") if item.get_closest_marker("slow") else (path,)
    prefixes = {start: group for group, starts in GROUPS.items() for start in starts}
    matching = [start for start in prefixes if any(name.startswith(start) for name in names)]
    return prefixes[max(matching, key=len)] if matching else path


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*GROUPS, group_of(item)].index(group_of(item)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
        nan_guard.install_in(item.module)


def pytest_sessionfinish():
    """Spare the last collections of garbage, which take many seconds over all that JAX has traced."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _own_cache_folder(tmp_path_factory):
    """The run's processes share what they compile, and leave the user's cache alone.

    Runs that name one folder in JAXCBM_TEST_CACHE share it too. They compile twice what a user's cache holds.
    """
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCBM_CACHE", os.environ.get("JAXCBM_TEST_CACHE", str(shared)))
        patch.setattr(cache, "_MOST_BYTES", 2**31)
        yield


@pytest.fixture
def optimised_code(monkeypatch):
    """New programs get the package's own compile options, for tests that run longer than they compile."""
    monkeypatch.setenv("XLA_FLAGS", "")


@pytest.fixture(scope="session")
def data_folder():
    """The folder with Meeker and Escobar's laser.csv, alloy_a.csv and luminosity.csv."""
    folder = os.environ.get("JAXCBM_DATA")
    if not folder:
        pytest.skip("JAXCBM_DATA is unset: the real measurements are not part of the project")
    return Path(folder)
