"""The convergence study of `systems.bounded()` in NumPy, vectorized over replicates.

It does the same work: one signal and one set of Brownian paths drive the limit and every step, a
coarse level costs only its own steps, and the error is taken at every reference time.
"""

import numpy as np
from jaxtyping import Float

Ensembles = Float[np.ndarray, "replicates members 2"]

DRIFT, Q, C = np.array([[-1.0, 1.0], [-1.0, -0.5]]), 0.5, 0.25


def _drift(states: Float[np.ndarray, "... 2"]) -> Float[np.ndarray, "... 2"]:
    return np.tanh(states.reshape(-1, 2) @ DRIFT.T).reshape(states.shape)


def _anomalies(members: Ensembles) -> Ensembles:
    return members - np.einsum("rmd->rd", members)[:, None] / members.shape[1]


def _cov(left: Ensembles, right: Ensembles) -> Float[np.ndarray, "replicates 2 2"]:
    return left.swapaxes(1, 2) @ right / (left.shape[1] - 1)


def _step(name: str, X: Ensembles, h: float, dY: np.ndarray, noise: list, limit: bool) -> Ensembles:
    moved = X + h * _drift(X)
    if name == "modified":
        E = _anomalies(X)
        moved += h / 2 * Q * E @ np.linalg.inv(_cov(E, E))
    else:
        moved += Q**0.5 * noise[0]
    seen = X if limit else moved
    predicted = np.tanh(seen)
    G = _anomalies(predicted)
    cross = _cov(G, _anomalies(seen))
    gain = cross / C if limit else np.linalg.solve(C * np.eye(2) + h * _cov(G, G), cross)
    innovations = dY[:, None] - h * predicted
    innovations += C**0.5 * noise[1] if name == "classical" else h / 2 * G
    return moved + innovations @ gain


def study(
    name: str, members: int, ratios: list[int], count: int, replicates: int
) -> dict[str, Float[np.ndarray, " levels"]]:
    """Each kind of error up to time 1, with `count` reference steps."""
    rng, fine = np.random.default_rng(0), 1 / count
    signal, limit = rng.normal(size=(replicates, 2)), rng.normal(size=(replicates, members, 2))
    levels = np.stack([limit] * len(ratios))
    sources = {"classical": 2, "mixed": 1, "modified": 0}[name]
    paths = [np.zeros_like(signal), *(np.zeros_like(limit) for _ in range(sources))]
    marks = [[path.copy() for path in paths] for _ in ratios]
    means, sups = np.zeros((count, len(ratios))), np.zeros((len(ratios), replicates))
    for k in range(1, count + 1):
        dW, dV = fine**0.5 * rng.standard_normal((2, replicates, 2))
        dY = fine * np.tanh(signal) + C**0.5 * dV
        signal = signal + fine * _drift(signal) + Q**0.5 * dW
        noise = list(fine**0.5 * rng.standard_normal((sources, *limit.shape)))
        limit = _step(name, limit, fine, dY, noise, limit=True)
        for path, increment in zip(paths, [dY, *noise], strict=True):
            path += increment
        for level, ratio in enumerate(ratios):
            if k % ratio == 0:
                dY, *noise = (path - mark for path, mark in zip(paths, marks[level], strict=True))
                levels[level] = _step(name, levels[level], ratio * fine, dY, noise, limit=False)
                marks[level] = [path.copy() for path in paths]
        gaps = levels - limit
        errors = np.einsum("lrmd,lrmd->lr", gaps, gaps)
        means[k - 1], sups = errors.mean(axis=1), np.maximum(sups, errors)
    return {"sup_of_mean": means.max(axis=0), "mean_of_sup": sups.mean(axis=1)}
