"""A linear model whose reports lie between its analysis times, and its exact posterior."""

import jax
import numpy as np
import pandas as pd

import jaxenkf as jk

KEY = jax.random.key(0)
A = np.array([[0.9, 0.3], [-0.3, 0.8]])
MEMBERS = np.random.default_rng(0).normal(size=(6, 2))
TIMES = [0.0, 3.0, 6.0, 8.0]
TABLE = pd.DataFrame(
    {
        "t": [5.0, 1.0, 2.25, 0.0, 3.0, 4.0, 3.5],
        "cell": [0, 1, 0, 1, 1, 0, 1],
        "y": [0.3, 1.0, -0.4, 0.2, 0.8, np.nan, -0.1],
        "ship": ["Ada", "Bo", "Ada", "Bo", "Bo", "Cy", "Ada"],
    },
    index=list("gfedcba"),
)
NOISE = 0.5


def step(t0, t1, x, key):
    return A @ x


def at_cell(t, x, inputs):
    return x[inputs["cell"]]


MODEL = jk.Model(jk.Transition(step, dt=1.0), jk.Samples(at_cell, NOISE), jk.Ensemble(MEMBERS))
ETKF = jk.EnKF(6, jk.ETKF())


def reports_of(table=TABLE, times=TIMES, width=3):
    return jk.record_from_table(table, time="t", value="y", times=times, width=width)


def propagator(t):
    """From time 0, and linear between whole steps."""
    below = np.linalg.matrix_power(A, int(t))
    return below + (t % 1) * (A @ below - below)


def operator(table):
    return np.array([propagator(t)[cell] for t, cell in zip(table.t, table.cell, strict=True)])


def posterior(at, until):
    """The mean and variance at a time, from the reports up to another."""
    known = TABLE[TABLE.t <= until].dropna()
    mean, cov, H = MEMBERS.mean(axis=0), np.cov(MEMBERS.T), operator(known)
    gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + NOISE * np.eye(len(H)))
    mean, cov, F = (
        mean + gain @ (known.y.to_numpy() - H @ mean),
        cov - gain @ H @ cov,
        propagator(at),
    )
    return F @ mean, np.diag(F @ cov @ F.T)
