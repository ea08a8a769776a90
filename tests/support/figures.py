"""The check that every figure must pass."""

import matplotlib.pyplot as plt


def drawn(plot, **options):
    ax = plt.subplots()[1]
    assert plot(ax, **options) is ax
    ax.figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert ax.has_data()
    assert "<table>" in plot.__self__._repr_html_()
    return ax


def warnings_on(ax):
    """The warnings that a figure shows, on one line."""
    return " ".join(" ".join(t.get_text() for t in ax.texts if t.get_gid() == "warnings").split())
