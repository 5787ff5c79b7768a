"""What the pictures share. No global Matplotlib setting is changed."""

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from jaxcbm._present.wording import figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#e69f00", "#6b7280", "#1f2937"
SIZE = (5.0, 3.7)
STAR = {"marker": "*", "markersize": 14, "color": VERMILION, "markeredgecolor": "white", "linestyle": ""}


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def titled(quantity: str, unit: str) -> str:
    """An axis label, in which the user's dollar signs do not start mathematics."""
    unit = "".join(filter(str.isprintable, unit if len(unit) <= 32 else unit[:31] + "…"))
    return f"{quantity} ({unit})".replace("$", r"\$") if unit else quantity


def plain_ticks() -> FuncFormatter:
    """Whole numbers in place of an offset or a power of ten."""
    return FuncFormatter(lambda value, _: figure(value, 6))


def legend(ax: Axes, columns: int) -> None:
    """Above the axes, where it hides no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        borderpad=0.2,
        columnspacing=1.1,
        handletextpad=0.4,
        handlelength=1.5,
    )
