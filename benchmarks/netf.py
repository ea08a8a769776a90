"""One localized analysis of the NETF beside the LETKF's, as the state grows."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import timed_in_turn

CASES = ((4096, 20), (4096, 40), (16384, 40))  # variables on a ring, and members


def _row(size: int, members: int) -> list[str]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    ensemble, values = rng.normal(size=(members, size)), 2**0.5 * rng.normal(size=size)
    ring = jk.GaspariCohn(7.0, np.arange(size), np.arange(size), size)

    def analysis(kind: jk.Analysis) -> Callable[[], jk.Analysed]:
        filter = jk.EnKF(members, kind, localization=ring)
        return lambda: jk.analyse(filter, ensemble, values, predicted=ensemble, cov=1.0, key=key)

    works = [analysis(jk.ETKF(rotate=True)), analysis(jk.NETF())]
    letkf, netf = (1e3 * timing.seconds for timing in timed_in_turn(works, [2, 2], 3))
    return [f"{size:,}", str(members), f"{letkf:.3g}", f"{netf:.3g}", f"{netf / letkf:.1f}"]


def run(folder: Path) -> Report:
    header = ["variables", "members", "LETKF, ms", "NETF, ms", "ratio"]
    return [Table(header, [_row(*case) for case in CASES])]
