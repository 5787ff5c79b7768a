"""Letting `jax.export` serialise a function whose arguments or results are the package's pytrees."""

import json
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def exportable(cls: type[T]) -> type[T]:
    """Register a named tuple, or a pytree whose static fields are plain values. Its name is in the file."""
    name, kind = f"jaxcbm.{cls.__name__}", cls
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls, serialized_name=name, serialize_auxdata=_dumped, deserialize_auxdata=_loaded
        )
    return cls


def _dumped(fields: Any) -> bytes:
    return json.dumps(fields).encode()


def _loaded(data: bytes) -> tuple[Any, ...]:
    return tuple(json.loads(data))
