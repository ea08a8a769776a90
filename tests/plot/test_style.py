"""Warnings on a figure stay in sight, whoever made its axes."""

import matplotlib.pyplot as plt
import pytest

from jaxenkf.plot.style import show_warnings

from ..support.figures import warnings_on

LOST = "The filter has lost the truth: its consistency is 20.5, not 1. Use more members."


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_warnings_add_up_and_are_not_cut_off(layout):
    figure, (ax, other) = plt.subplots(1, 2, layout=layout)
    ax.set_xlabel("time")
    show_warnings(ax, [LOST], "first")
    show_warnings(ax, [LOST, "It costs $1 or $2."], "second")
    show_warnings(other, [])
    assert warnings_on(ax) == (
        "Warning (first, second): The filter has lost the truth: its consistency is 20.5, not 1. "
        "Warning (second): It costs $1 or $2."
    )
    assert not other.texts
    figure.canvas.draw()
    assert all(figure.bbox.contains(*point) for point in ax.texts[0].get_window_extent().corners())


def test_many_warnings_are_counted_and_cleared_axes_forget_them():
    ax = show_warnings(plt.subplots()[1], [f"Doubt {n}." for n in range(9)])
    assert "Doubt 3. And 5 more" in warnings_on(ax)
    ax.clear()
    assert warnings_on(show_warnings(ax, ["Another."])) == "Warning: Another."
