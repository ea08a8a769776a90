"""Studies draw on the caller's axes, with labels, and show as tables."""

import jaxenkf as jk

from ..support.common import close
from ..support.figures import drawn
from ..support.processes import ROOT


def _saved(name):
    return jk.load(ROOT / f"tests/data/format-1/{name}.npz")


def test_studies():
    study = _saved("convergence")
    points = drawn(study.plot, kind="final").containers[0].lines[0]
    close(points.get_ydata().astype(float), study.error("final").mean[::-1])
    for plot in (study.plot_growth, study.error().plot, study.rate().plot, _saved("size").plot):
        drawn(plot)
    drawn(_saved("bounds").plot, quantity="spread")
    counts = _saved("twin").rank_histogram
    close([bar.get_height() for bar in drawn(_saved("twin").plot).patches], counts / counts.sum())
    assert study.plot().get_yscale() == "log"
