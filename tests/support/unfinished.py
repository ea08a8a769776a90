"""Checkpointed calls, and how a release left each of them half done.

Run as a script against a released commit, it writes that release's folder in `tests/data`. Never
write such a folder from a later release.
"""

import contextlib
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxenkf as jk

DAYS = pd.date_range("2024-05-01", periods=12)
RAIN = pd.DataFrame({"rain": np.arange(12) % 3, "sun": 0.5 * np.arange(12)}, DAYS)
RECORD = pd.DataFrame(np.sin(np.arange(24.0)).reshape(12, 2), DAYS, ["north", "south"])
PRIOR = jk.Gaussian(pd.Series([1.0, -1.0], ["north", "south"]), 1.0)
PLANE = jk.Gaussian([0.0, 0.0], 1.0)


class Calls:
    """Counts a simulator's calls, and presses Ctrl-C at the call `stop`."""

    count, stop = 0, None

    @classmethod
    def note(cls):
        cls.count += 1
        if cls.count == cls.stop:
            raise KeyboardInterrupt


def _filter(filter, dynamics, seed, shift, **options):
    model = jk.Model(dynamics, jk.Samples(jk.systems.Identity(), 0.5), PRIOR)
    options |= {"key": jax.random.key(seed), "inputs": RAIN, "time_unit": "day"}
    return jk.assimilate(model, filter, DAYS, RECORD + shift, **options).mean


def _forced(rate, cov):
    return jk.SDE(lambda t, x, inputs: inputs["rain"] - rate * x, cov, substeps=2)


def run(rate=0.5, seed=0, shift=0.0, **options):
    parts = {"inflation": jk.AdaptiveInflation(), "outlier_limit": 5.0, "max_failed": 1}
    return _filter(jk.EnKF(5, **parts), _forced(rate, 0.1), seed, shift, **options)


def window(rate=0.5, seed=0, shift=0.0, **options):
    return _filter(jk.IEnKS(5, lag=2), _forced(rate, 0.0), seed, shift, **options)


def outside_run(rate=0.5, seed=0, shift=0.0, **options):
    def step(t0, t1, x, rng):
        Calls.note()
        return rate * np.asarray(x) + 0.1 * rng.normal(size=2)

    return _filter(jk.EnKF(5), jk.Transition(jk.external(step)), seed, shift, **options)


def replicates(rate=0.5, seed=0, shift=0.0, count=6, **options):
    options |= {"replicates": count, "chunk_size": 2}
    return _filter(jk.EnKF(5), _forced(rate, 0.1), seed, shift, **options)


def study(rate=0.5, seed=0, shift=0.0, count=6, **options):
    observation = jk.Increments(jk.systems.Identity(), 1.0 + shift)
    model = jk.Model(jk.SDE(lambda t, x: -rate * jnp.tanh(x), 0.5), observation, PLANE)
    options |= {"horizon": 0.5, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 64, "chunk_size": 2}
    key = jax.random.key(seed)
    return jk.convergence_study(model, jk.classical(4), replicates=count, key=key, **options).final


def _invert(forward, seed, shift, **options):
    options |= {"members": 8, "key": jax.random.key(seed), "bounds": (-9.0, 9.0)}
    return jk.invert(forward, PLANE, shift + np.array([1, 2, np.nan, 3]), 0.1, **options).ensemble


def inversion(rate=0.5, seed=0, shift=0.0, **options):
    return _invert(lambda x: x[0] + rate * x[1] * jnp.arange(4.0), seed, shift, **options)


def outside_inversion(rate=0.5, seed=0, shift=0.0, **options):
    def line(x):
        Calls.note()
        return x[0] + rate * x[1] * np.arange(4.0)

    return _invert(jk.external(line), seed, shift, **options)


def _leave_unfinished(root):
    """This alone reaches into the release, to stop it at the same place on any machine."""
    from jaxenkf.runs.filtering.pieces import _Pace
    from jaxenkf.runs.inversion.checkpoint import Rounds

    def took(pace, seconds, count):
        pace.count, pace.calls = 3, getattr(pace, "calls", 0) + 1
        if pace.calls == 4:
            raise KeyboardInterrupt

    def save(rounds, record, save=Rounds.save):
        save(rounds, record)
        if record.number == 2:
            raise KeyboardInterrupt

    jobs = run, window, outside_run, replicates, study, inversion, outside_inversion
    for job in jobs:
        with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
            for kind, name, stand_in in ((_Pace, "took", took), (Rounds, "save", save)):
                stack.callback(setattr, kind, name, getattr(kind, name))
                setattr(kind, name, stand_in)
            job(checkpoint=root / job.__name__, **{"count": 4} if job in jobs[3:5] else {})
    np.savez(root / "whole.npz", **{job.__name__: np.asarray(job()) for job in jobs})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.StudyWarning)
    _leave_unfinished(Path(sys.argv[1]))
