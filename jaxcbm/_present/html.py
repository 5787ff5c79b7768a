"""What the report and the work list's page share: pictures as data addresses, and the templates."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcbm._errors import LimitError
from jaxcbm._io.text import printable
from jaxcbm._present.plots.style import SIZE, axes
from jaxcbm._version import __version__

# Text stays text, so that the browser's fonts draw units in any script. The salt makes a page repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxcbm", "hatch.color": "#9ca3af"}


class Picture(NamedTuple):
    """`image` is a data address, or empty if the picture lies past a limit that the caption then names."""

    title: str
    caption: str
    image: str


def picture(title: str, draw: Callable[[Axes, Any], str], subject: Any) -> Picture:
    """The picture of a subject, by a function that draws it and returns the caption."""
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, svg = Figure(SIZE, layout="constrained"), io.BytesIO()
        try:
            caption = draw(axes(figure.add_subplot()), subject)
        except LimitError as error:
            return Picture(title, f"This could not be drawn: {error}.", "")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return Picture(title, caption, f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}")


def rendered(template: str, **parts: Any) -> str:
    """One HTML page with nothing to fetch and no script, and no character that would steer a browser."""
    folder = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    templates = jinja2.Environment(loader=folder, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters["unbroken"] = lambda text: text.replace(" %", "\N{NO-BREAK SPACE}%")
    page = templates.get_template(template).render(version=__version__, **parts)
    return "\n".join(map(printable, page.split("\n")))
