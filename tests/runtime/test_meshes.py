"""Every traced verb can be exported, and gives one answer under `shard_map` and under `set_mesh`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtime.on_two_devices import VERBS

ENGINE = ["cost_rate", "refine", "optimize"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", [ENGINE, [name for name in VERBS if name not in ENGINE]], ids=["optima", "others"]
)
def test_on_two_devices(names):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    script = Path(__file__).with_name("on_two_devices.py")
    done = subprocess.run(
        [sys.executable, script, *names],
        env={**os.environ, "XLA_FLAGS": flags},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == names, done.stderr[-3000:]
