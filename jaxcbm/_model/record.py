"""Frozen dataclasses that are pytrees, and whose numbers are checked against a constraint each."""

import dataclasses
import difflib
import functools
import inspect
import numbers
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.exporting import exportable

# A Python number, a NumPy or JAX array, or a tracer.
Real = Any
T = TypeVar("T")
# A range takes no memory until it becomes an array.
_LONGEST_RANGE = 2**26


class Constraint(NamedTuple):
    """What a number must be. `holds` uses operators alone, so that it serves arrays and tracers alike."""

    words: str
    holds: Callable[[Real], Real]


FINITE = Constraint("a finite number", lambda x: abs(x) < np.inf)
POSITIVE = Constraint("a finite number above 0", lambda x: (x > 0) & (x < np.inf))
NOT_NEGATIVE = Constraint("a finite number, 0 or more", lambda x: (x >= 0) & (x < np.inf))
SHARE = Constraint("a number from 0 to 1", lambda x: (x >= 0) & (x <= 1))
COUNT = Constraint(
    "a whole number, 0 or more, or infinity", lambda x: (x >= 0) & ((x == np.inf) | (x % 1 == 0))
)


def number(constraint: Constraint, default: Any = dataclasses.MISSING, *, many: bool = False) -> Any:
    """A field that holds a number (a sequence of them, if `many`). A default of None makes it optional."""
    return dataclasses.field(default=default, metadata={"constraint": constraint, "many": many})


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the pytree's structure, and not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def known(value: Real) -> np.ndarray | None:
    """The value on the host, or None under `jit` or `vmap`. Under `grad` alone it is known."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def on_host(tree: T) -> T | None:
    """A pytree with NumPy float64 leaves, or None if any leaf is not known."""
    leaves, structure = _flattened(tree)
    values = [known(leaf) for leaf in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value, np.float64)[()] for value in values])


def require(name: str, value: Any, constraint: Constraint) -> None:
    """Raise InputError unless the value, where it is known, follows the constraint."""
    is_number = isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)
    values = known(value) if is_number else np.asarray(None)
    if values is None:
        return
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be {constraint.words}, not {value!r}")
    with np.errstate(invalid="ignore"):
        wrong = values[~constraint.holds(values)]
    if wrong.size:
        raise InputError(f"{name} must be {constraint.words}, not {wrong.flat[0]:.12g}")


def as_vector(name: str, values: Any) -> Real:
    """A number or a sequence of numbers as a one-dimensional array, on the host unless it is traced."""
    if isinstance(values, range) and values[_LONGEST_RANGE:]:
        raise LimitError(f"{name} is {values}, and the limit is {_LONGEST_RANGE:,} values")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        vector: Real = jnp.atleast_1d(jnp.asarray(values, float))
    else:
        try:
            vector = np.atleast_1d(np.asarray(values))
        except ValueError:
            vector = np.asarray([None])
        if vector.dtype.kind not in "iuf":
            raise InputError(f"{name} must hold numbers, not {values!r}")
        vector = vector.astype(float)
    if vector.ndim != 1 or vector.size == 0:
        raise InputError(f"{name} must be a flat list of at least one number, not of shape {vector.shape}")
    return vector


def suggest(word: str, choices: Any) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else all of them."""
    near = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"


@dataclass_transform(frozen_default=True, field_specifiers=(number, static))
class Record:
    """A subclass becomes a frozen dataclass and a pytree.

    Numbers are checked when users build a record, and not when JAX rebuilds one, since gradients and
    `in_axes` have the same structure but follow no constraint.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        moving = [field.name for field in fields if field.name not in fixed]
        # Compiled programs are kept under the structure of their arguments, which names a class and not its
        # code. A class from outside the package may have been edited since, so each definition is new.
        edition = None if cls.__module__.startswith("jaxcbm.") else os.urandom(8).hex()

        def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(record, n) for n in moving], (edition, *(getattr(record, n) for n in fixed))

        def flatten_with_keys(record: Any) -> tuple[Any, tuple[Any, ...]]:
            children, structure = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Any:
            record = object.__new__(cls)
            vars(record).update(zip(fixed + moving, (*structure[1:], *children), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        if edition is None:
            exportable(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if "constraint" not in field.metadata or (value is None and field.default is None):
                continue
            if field.metadata["many"]:
                value = as_vector(field.name, value)
            require(field.name, value, field.metadata["constraint"])
            # Whole numbers become floats, so that `grad` takes every leaf.
            vars(self)[field.name] = float(value) if isinstance(value, numbers.Integral) else value

    @classmethod
    def _unhonoured(cls, overridden: list[str]) -> list[str]:
        """Those of a subclass's overrides that some code would not ask. Most code reads only the numbers."""
        return overridden

    def numbers(self, prefix: str = "") -> Iterator[tuple[str, Real, Constraint]]:
        """Every number in this record and those inside it, as (dotted name, value, constraint)."""
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            name, value = prefix + field.name, getattr(self, field.name)
            if isinstance(value, Record):
                yield from value.numbers(f"{name}.")
            elif isinstance(value, tuple):
                for index, item in enumerate(value):
                    yield from item.numbers(f"{name}.{index}.")
            elif "constraint" in field.metadata and value is not None:
                yield name, value, field.metadata["constraint"]

    def check(self) -> None:
        """Raise InputError for an override that is not honoured, or a known number out of its range."""
        _flattened(self)
        for name, value, constraint in self.numbers():
            require(name, value, constraint)

    def is_valid(self) -> jax.Array:
        """Whether every number follows its constraint: the check that traced code can make."""
        return jnp.all(
            jnp.stack([jnp.all(constraint.holds(value)) for _, value, constraint in self.numbers()])
        )

    def replace(self, changes: dict[str, Any] | None = None, /, **fields: Any) -> Self:
        """A checked copy with other values.

        Args:
            changes: New values by their dotted names, which reach into the parts.
            **fields: New values of whole fields.

        Returns:
            The copy. The original is unchanged.

        Raises:
            InputError: If a name is unknown, or a value is not allowed.

        Example:
            >>> blade = cbm.example("blade").problem.replace({"noise.sigma": 0.5}, d_cm=25)
            >>> blade.noise.sigma, blade.d_cm
            (0.5, 25.0)
        """
        record = self
        for name, value in {**(changes or {}), **fields}.items():
            record = _replaced(record, name.split("."), value, "")
        return record


def overrides_of(record: Record) -> tuple[type[Record], list[str]]:
    """The package's own class that a record's class extends, and the members of its model that it redefines.

    What every record has, such as `replace` and the checks, is no part of the model. Nor is a new default.
    """
    kind: type = type(record)
    return _overrides(kind)


@functools.cache
def _overrides(kind: type) -> tuple[type[Record], list[str]]:
    base = next(each for each in kind.__mro__ if each.__module__.startswith("jaxcbm."))
    fields, own_fields = (getattr(each, "__dataclass_fields__", {}) for each in (base, kind))

    def is_redefined(name: str) -> bool:
        ours, theirs = (inspect.getattr_static(each, name, None) for each in (base, kind))
        if name in fields:
            return theirs is not ours and inspect.isdatadescriptor(theirs)
        return hasattr(ours, "__get__") and (theirs is not ours or name in own_fields)

    members = {*dir(base), *fields} - set(dir(Record))
    return base, sorted(name for name in members if not name.startswith("__") and is_redefined(name))


def _flattened(tree: Any) -> tuple[list[Any], Any]:
    """A pytree's leaves and structure. A record that would be only half obeyed is refused, at any depth."""

    def refuse(node: Any) -> bool:
        if isinstance(node, Record):
            base, overridden = overrides_of(node)
            if overridden and (members := base._unhonoured(overridden)):
                raise InputError(
                    f"{type(node).__name__} overrides {' and '.join(members)} of {base.__name__}, which "
                    "some calculations would obey and others ignore; a subclass may only add members"
                )
        return False

    return jax.tree.flatten(tree, is_leaf=refuse)


def _replaced(node: Any, path: list[str], value: Any, prefix: str) -> Any:
    if not path:
        return value
    head, *rest = path
    if isinstance(node, tuple):
        children = {str(index): item for index, item in enumerate(node)}
    else:
        children = vars(node) if isinstance(node, Record) else {}
    if head not in children:
        hint = suggest(prefix + head, [prefix + name for name in children]) if children else "it has no parts"
        raise InputError(f"there is no {prefix + head!r}; {hint}")
    child = _replaced(children[head], rest, value, f"{prefix}{head}.")
    if isinstance(node, tuple):
        return tuple({**children, head: child}.values())
    try:
        return dataclasses.replace(node, **{head: child})
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
