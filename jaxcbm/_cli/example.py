"""`jaxcbm example`."""

import sys
from typing import Annotated

import typer

from jaxcbm._io.examples import EXAMPLES, example_text


def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help=f"{', '.join(EXAMPLES)}.")] = None,
) -> None:
    """Print an example file to start from, or list them."""
    if name is None:
        for key, description in EXAMPLES.items():
            print(f"{key:<10}{description}")
    else:
        sys.stdout.write(example_text(name))
