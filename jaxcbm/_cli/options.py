"""The arguments that several commands share, and the JAX settings that they choose."""

import contextlib
import gc
import os
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import typer

from jaxcbm._cli.terminal import note
from jaxcbm._errors import InputError
from jaxcbm._runtime.cores import usable_cores, visible_cores


def option(metavar: str, text: str, *flags: str) -> Any:
    """An option that takes a value. Without `flags`, it is named after its argument."""
    return typer.Option(*flags, metavar=metavar, help=text)


StudyFile = Annotated[
    str, typer.Argument(metavar="STUDY", help="A TOML study file, or - for standard input.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite the output file if it exists.")]
Precision = Annotated[Literal["float64", "float32"], typer.Option(help="The type to compute in.")]
Device = Annotated[
    Literal["auto", "cpu", "gpu", "tpu"], typer.Option(help="Where to compute. auto takes JAX's choice.")
]


def prepare_environment() -> None:
    """Keep the thread pools of XLA and OpenBLAS within a container's quota. Call it before either loads."""
    if (cores := usable_cores()) < visible_cores():
        for name in ("PJRT_NPROC", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(name, str(cores))


@contextlib.contextmanager
def computing(precision: str = "float64", device: str = "auto") -> Iterator[list[Any]]:
    """Set JAX up for a command, and yield the local devices of the chosen kind."""
    # Tracing makes millions of objects that all stay: collecting them takes a fifth of the time.
    gc.set_threshold(100_000)
    chosen_by = f"--device {device}"
    if device == "auto" and (device := os.environ.get("JAX_DEFAULT_DEVICE", "auto")) != "auto":
        chosen_by = f"JAX_DEFAULT_DEVICE={device}"
    import jax

    from jaxcbm._numerics.devices import able

    before = {
        name: getattr(jax.config, name)
        for name in (
            "jax_enable_x64",
            "jax_platforms",
            "jax_default_device",
            "jax_traceback_in_locations_limit",
        )
    }
    try:
        jax.config.update("jax_enable_x64", precision == "float64")
        jax.config.update("jax_traceback_in_locations_limit", 0)  # they only slow the compiler down
        if device == "cpu":
            jax.config.update("jax_platforms", "cpu")  # or JAX would still claim a GPU's memory
        try:
            devices = jax.local_devices(backend=None if device == "auto" else device)
        except RuntimeError as error:
            if device in ("auto", "cpu"):
                raise InputError(f"JAX cannot start: {error}") from None
            hint = "; an NVIDIA one needs the package's `cuda` or `cuda13` extra" if device == "gpu" else ""
            raise InputError(f"{chosen_by}: JAX finds no {device.upper()} here{hint}") from None
        asked, devices = devices, able(devices)
        if devices[0].platform != asked[0].platform:
            note("This computes in float64, which a TPU lacks, so it runs on the CPU.")
        if devices[0].platform != jax.default_backend() or isinstance(before["jax_default_device"], str):
            jax.config.update("jax_default_device", devices[0])
        yield devices
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
