"""The example files that ship inside the package. Reading them needs no JAX."""

import difflib
from pathlib import Path

from jaxcbm._errors import InputError

STUDIES = {
    "example": "the numerical example of Hao, Yang and Berenguer (2020)",
    "blade": "cracks in a wind turbine blade, from the same paper",
    "laser": "GaAs lasers: wear fitted to real readings, with illustrative costs",
}
EXAMPLES = {**STUDIES, "readings": "simulated inspection readings (CSV), for `jaxcbm fit`"}


def example_text(name: str, choices: dict[str, str] = EXAMPLES) -> str:
    """The text of the example with this name."""
    key = str(name).lower().removesuffix(".toml").removesuffix(".csv")
    if key not in choices:
        near = difflib.get_close_matches(key, list(choices), n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"
        raise InputError(f"there is no example {name!r}; {hint}")
    file = f"{key}.toml" if key in STUDIES else f"{key}.csv"
    return (Path(__file__).parent.parent / "examples" / file).read_text(encoding="utf-8")
