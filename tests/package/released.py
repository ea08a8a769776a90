"""The results of release 0.1.0, which every later release must keep.

`tests/data/release-0.1` holds what that release gave. This file uses its public names alone, and
wrote the folder when run as a script against it. Never write the folder from a later release.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxenkf as jk

KEY, TIMES, RING = jax.random.key(7), np.array([0, 0.05, 0.1, 0.2, 0.22, 0.3]), np.arange(12)
GRID = {"horizon": 0.5, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 64, "key": KEY}
TAPER = jk.GaspariCohn(2.0, RING, RING[::2], period=12)
CORRELATED = 0.5 ** np.abs(RING[:6, None] - RING[:6])


class PartialGain(jk.GainAnalysis):
    share: float

    def innovations(self, evidence, noise):
        jitter = noise.normal("jitter", evidence.predicted.shape)
        return evidence.innovation[None] - self.share * evidence.predicted + 0.1 * jitter


class Nudge(jk.Analysis):
    def update(self, evidence, noise, taper):
        anomalies, predicted, innovation, _ = evidence
        _, misfit = jk.kalman_update(jk.Evidence(anomalies, predicted, innovation), predicted)
        cross = predicted.T @ anomalies * taper.between("observation", "state")
        return jk.Update(0.01 * (innovation[None] - predicted) @ cross, misfit)


def _record(columns, scale=1.0):
    values = scale * np.sin(np.arange(len(TIMES) * columns)).reshape(-1, columns)
    values[0], values[3, 0] = np.nan, np.nan
    return values


def _plane(filter, model=None):
    return model or jk.systems.bounded(), filter, TIMES, _record(2, 0.1)


def _ring(*analysis, observation_cov=1.0, **parts):
    model = jk.systems.lorenz96(12, stride=2, cov=0.1, observation_cov=observation_cov)
    return model, jk.EnKF(5, *analysis, **parts), TIMES, _record(6)


def _own(dynamics):
    observation = jk.Samples(lambda t, x: jnp.sin(x + t), lambda t: jnp.array([0.5, 1 + t]))
    return jk.Model(dynamics, observation, jk.Gaussian([1.0, -1.0], [[1, 0.3], [0.3, 2]]))


def _read(result, *names):
    return {name: getattr(result, name) for name in names}


def _run(arguments, key=KEY, **options):
    run = jk.assimilate(*arguments, key=key, **options)
    rows = dict(zip(("innovation", "innovation_variance", "rows"), run.diagnostics, strict=True))
    return _read(run, "mean", "variance", "log_likelihood") | rows | _read(run.state, "ensemble")


def _continued():
    model, filter, times, record = _plane(jk.classical(6))
    first = jk.assimilate(model, filter, times[:3], record[:3], key=KEY)
    return _run((model, filter, times[3:], record[3:]), start=first.state)


def _in_float32():
    with jax.enable_x64(False):
        return _run(_ring(jk.ETKF(), inflation=1.02))


def _gradient():
    objective = jk.Objective(*_plane(jk.mixed(6)), where=lambda m, f: m.dynamics.cov, key=KEY)
    loss, gradient = objective.value_and_grad(objective.initial)
    return {"loss": loss, "gradient": jax.tree.leaves(gradient)[0]}


def _fit():
    where = lambda model, filter: (model.observation.cov, filter.inflation)  # noqa: E731
    fit = jk.tune(*_ring(jk.DEnKF(), inflation=1.05), where=where, steps=4, key=KEY)
    return {"losses": fit.losses, "inflation": fit.filter.inflation, **fit.history}


def _step(t0, t1, x, key):
    return x * jnp.cos(t1 - t0) + 0.1 * jax.random.normal(key, x.shape)


_NOISY = jk.SDE(lambda t, x: -x, diffusion=lambda t, x: jnp.outer(x, jnp.ones(3)), substeps=3)

CALLS = {
    "simulate": lambda: _read(
        jk.simulate(jk.systems.lorenz63(cov=0.5, substeps=2), TIMES, key=KEY),
        "states", "observations",
    ),
    "classical": lambda: _run(_plane(jk.classical(6))),
    "modified": lambda: _run(_plane(jk.modified(8))),
    "limit": lambda: _run(_plane(jk.unperturbed(6).limit())),
    "replicates": lambda: _run(_plane(jk.classical(6)), replicates=3),
    "continued": _continued,
    "full_precision": lambda: _run(_plane(jk.mixed(6)), key=jk.FullPrecision(KEY)),
    "transition": lambda: _run(_plane(jk.classical(6), _own(jk.Transition(_step, 0.2)))),
    "diffusion": lambda: _run(_plane(jk.EnKF(6, jk.EAKF(), inflation=jk.RTPP(0.3)), _own(_NOISY))),
    "etkf": lambda: _run(_ring(jk.ETKF(rotate=True), inflation=1.05, observation_cov=CORRELATED)),
    "float32": _in_float32,
    "letkf": lambda: _run(_ring(jk.ETKF(), inflation=1.04, localization=TAPER)),
    "local_eakf": lambda: _run(_ring(jk.EAKF(True), inflation=jk.RTPS(0.5), localization=TAPER)),
    "local_perturbed": lambda: _run(_ring(jk.PerturbedObs(center=True), localization=TAPER)),
    "gain_subclass": lambda: _run(_ring(PartialGain(0.7), localization=TAPER)),
    "analysis_subclass": lambda: _run(_ring(Nudge(), localization=TAPER)),
    "smooth": lambda: _read(jk.smooth(*_plane(jk.classical(6)), key=KEY), "mean", "variance"),
    "smooth_lagged": lambda: _read(
        jk.smooth(*_ring(jk.ETKF(), localization=TAPER), key=KEY, lag=2), "mean", "variance"
    ),
    "twin": lambda: _read(
        jk.twin_experiment(*_ring(jk.DEnKF())[:3], replicates=3, key=KEY, burn_in=0.1),
        "rmse", "spread", "crps", "rank_histogram",
    ),
    "convergence": lambda: _read(
        jk.convergence_study(jk.systems.bounded(), jk.mixed(6), replicates=4, **GRID),
        "final", "sup_all", "sup_grid", "spread",
    ),
    "gradient": _gradient,
    "tune": _fit,
}  # fmt: skip


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.StudyWarning)
    arrays = {f"{call}/{name}": x for call, run in CALLS.items() for name, x in run().items()}
    np.savez_compressed(Path(sys.argv[1]) / "results.npz", **arrays)
