import io
import subprocess
import sys

import pytest

import jaxcbm as cbm
from jaxcbm._cli.options import computing
from jaxcbm._cli.studies import open_study
from jaxcbm._cli.terminal import working


def test_help_and_examples_load_nothing_heavy():
    program = (
        "import sys; from jaxcbm.__main__ import main;"
        "[main(a.split()) for a in ('--help', 'optimize -h', '--version', 'example blade')];"
        "sys.exit(sorted({'jax', 'numpy', 'matplotlib', 'rich'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert f"jaxcbm {cbm.__version__}" in done.stdout


def test_every_listed_example_prints(cli):
    names = [line.split()[0] for line in cli("example").out.splitlines()]
    assert {"example", "blade", "laser"} <= set(names)
    assert all(cli("example", name).out.count("\n") > 10 for name in names)


def test_mistakes_get_one_line(cli):
    assert "did you mean 'blade'" in cli("example", "blad").error
    assert "optimize" in cli("optimise").error
    assert "STUDY" in cli("optimize").error
    assert "none.toml: no such file" in cli("optimize", "none.toml").error


def test_a_huge_value_is_quoted_in_part(cli, blade):
    message = cli("optimize", blade, "--set", "a." * 15_000 + "a=1").error
    assert "there is no number 'a.a." in message
    assert len(message) < 1000


def test_a_price_that_would_overflow_a_simulation(cli, blade):
    policy = "--tau", 5, "--d-pm", 16, "--m", 5
    assert "costs.perfect is 1e+308" in cli("simulate", blade, *policy, "--set", "costs.perfect=1e308").error


def test_progress_shows_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with working("Starting [b]") as announce:
        announce("Searching")
    assert "Starting [b]" in screen.getvalue()
    assert "Searching" in screen.getvalue()


@pytest.mark.parametrize("device", ["gpu", "tpu"])
def test_an_absent_device_is_an_error(cli, blade, device):
    import jax

    if jax.default_backend() == device:
        pytest.skip(f"this machine has a {device}")
    assert f"finds no {device.upper()}" in cli("optimize", blade, "--device", device).error


def test_the_environment_may_name_the_device(cli, blade, monkeypatch):
    import jax

    monkeypatch.setenv("JAX_DEFAULT_DEVICE", "cpu")
    jax.config.update("jax_default_device", "cpu")  # as JAX does when it loads
    try:
        with computing() as devices:
            assert jax.config.jax_default_device == devices[0] == jax.devices("cpu")[0]
    finally:
        jax.config.update("jax_default_device", None)
    monkeypatch.setenv("JAX_DEFAULT_DEVICE", "cuda:0")
    assert "JAX_DEFAULT_DEVICE must be cpu, gpu or tpu" in cli("optimize", blade).error


def test_set_fills_the_gaps_of_a_study(study_file):
    draft = study_file({"sigma =": "# sigma =", "d_cm =": "# d_cm =", "corrective =": "# corrective ="})
    study = open_study(draft, ["noise.sigma=0.05", "d_cm=18", "costs.corrective=5e5"])
    assert (study.problem.noise.sigma, study.d_cm, study.problem.costs.corrective) == (0.05, 18, 5e5)
    with pytest.raises(cbm.InputError, match="d_cm is missing"):
        open_study(draft, ["noise.sigma=0.05", "costs.corrective=5e5"])
