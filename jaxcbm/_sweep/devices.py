"""The devices that a sweep runs on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax

from jaxcbm._errors import InputError
from jaxcbm._numerics.devices import able

# A platform's name, a list of JAX devices, or None for all of JAX's default kind.
Devices = str | Sequence[Any] | None


def local_devices(devices: Devices) -> list[Any]:
    """The devices that are meant, if they have the precision in use. A kind that is absent is an error."""
    return able(_named(devices))


def _named(devices: Devices) -> list[Any]:
    if devices is None:
        default = jax.config.values["jax_default_device"]
        return jax.local_devices(backend=getattr(default, "platform", default))
    if isinstance(devices, str):
        try:
            return jax.local_devices(backend=devices)
        except RuntimeError:
            raise InputError(f"JAX finds no {devices.upper()} here") from None
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise InputError(f'devices must be "cpu", "gpu", "tpu" or a list of JAX devices, not {devices!r}')
    return list(dict.fromkeys(devices))
