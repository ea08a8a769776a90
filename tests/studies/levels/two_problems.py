"""Two scalar problems whose mean-field filters are known, one linear and one not.

`dX = f dt + 0.5 dW` from `N(0, 0.1)`, seen at times 1 to 10 with variance 0.1. The means and
variances solve the Fokker–Planck equation on a grid, each analysis spreading the mass at `x` as
`N(x + K (y − x), K² R)`. For the linear drift they are the Kalman filter's.
"""

from typing import NamedTuple

import numpy as np

import jaxenkf as jk
from jaxenkf.base.parts import Part

TIMES = np.arange(11.0)


class Known(NamedTuple):
    drift: object
    observed: list[float]
    means: list[float]
    variances: list[float]
    step_bias: float  # times the substeps
    size_bias: float  # times the members

    def model(self, substeps: int = 1) -> jk.Model:
        dynamics = jk.SDE(self.drift, 0.25, substeps=substeps)
        return jk.Model(dynamics, jk.Samples(jk.systems.Identity(), 0.1), jk.Gaussian(0.0, 0.1))

    @property
    def record(self) -> np.ndarray:
        return np.array([np.nan, *self.observed])[:, None]


class Drift(Part):
    """`wells · 2x / (1 + 2x²)² − rate · x`, so that both problems share their programs."""

    wells: np.ndarray
    rate: np.ndarray

    def __call__(self, t, x):
        return self.wells * 2 * x / (1 + 2 * x**2) ** 2 - self.rate * x


LINEAR = Known(
    Drift(np.array(0.0), np.array(1.0)),
    [-0.31, 0.52, 0.74, 0.08, -0.66, -0.21, 0.35, -0.47, -0.93, 0.12],
    [-0.17011879, 0.24967217, 0.43900611, 0.11784918, -0.33336233,
     -0.16942870, 0.15851429, -0.22465095, -0.53648816, -0.02738333],
    [0.05487703, 0.05359842, 0.05356113, 0.05356004, *[0.05356001] * 6],
    0.079,
    0.15,
)  # fmt: skip
WELLS = Known(
    Drift(np.array(1.0), np.array(0.5)),
    [0.41, 0.95, 0.62, 1.18, 0.27, -0.35, -0.88, -0.52, -1.07, -0.19],
    [0.32649893, 0.80641416, 0.65393022, 0.99409845, 0.48363419,
     -0.09637523, -0.71548343, -0.56823804, -0.91374853, -0.41313633],
    [0.07963389, 0.07560632, 0.06376030, 0.06630974, 0.06046375,
     0.07054907, 0.07852928, 0.06585376, 0.06871283, 0.06156891],
    0.026,
    0.24,
)  # fmt: skip
PROBLEMS = {"linear": LINEAR, "wells": WELLS}
