"""What all figures share. No global style is changed."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dvp*"
GREY = "#666666"
Z95 = 1.96


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def shades(count: int) -> list[Any]:
    """For ordered levels: from light to dark."""
    import matplotlib

    return [
        matplotlib.colormaps["viridis"](0.85 * (1 - i / max(count - 1, 1))) for i in range(count)
    ]


def finish(ax: "Axes", x: str, y: str) -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    return ax


def step_label(step: float) -> str:
    count = 1 / step
    return (
        f"h = 1/{count:.0f}" if step < 1 and abs(count - round(count)) < 1e-6 else f"h = {step:g}"
    )


def check_index(name: str, index: int, count: int) -> None:
    if not -count <= index < count:
        raise ValueError(f"`{name}` must be from 0 to {count - 1}, not {index}.")
