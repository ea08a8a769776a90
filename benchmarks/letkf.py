"""One LETKF analysis of a 64 × 64 field beside NumPy and NEDAS, and for any layout of sensors."""

import importlib.util
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import jaxenkf as jk
from jaxenkf.base.results import Report, Table
from jaxenkf.filters.localization.neighbours import gaspari_cohn

from .measuring import CORES, timed, timed_in_turn

SIDE, HALF_WIDTH, KEY = 64, 3.0, jax.random.key(0)
GRID = np.indices((SIDE, SIDE), float).reshape(2, -1).T


class Analysis:
    """Independent members, `spread` noise deviations wide, seen at the variables `seen`."""

    def __init__(
        self, members: int, places: np.ndarray, seen: np.ndarray, spread: float = 1.0
    ) -> None:
        rng = np.random.default_rng(0)
        self.ensemble, self.seen = spread * rng.normal(size=(members, len(places))), seen
        self.values = np.hypot(1, spread) * rng.normal(size=len(seen))
        taper = jk.GaspariCohn(HALF_WIDTH, places, places[seen], SIDE)
        self.filter = jk.EnKF(members, jk.ETKF(), localization=taper)
        self.on_device = jax.device_put((self.ensemble, self.ensemble[:, seen]))
        self.lists = _lists(places, places[seen])

    def ours(self) -> jax.Array:
        ensemble, predicted = self.on_device
        options = {"predicted": predicted, "cov": 1.0, "key": KEY}
        return jk.analyse(self.filter, ensemble, self.values, **options).ensemble

    def with_numpy(self) -> np.ndarray:
        """One `eigh` for each variable, in one call. The neighbours were found beforehand."""
        mean, scale = self.ensemble.mean(axis=0), (len(self.ensemble) - 1) ** -0.5
        anomalies, roots = (self.ensemble - mean).T, scale * np.sqrt(self.lists.weights)
        near = anomalies[self.seen][self.lists.indices] * roots[:, :, None]
        innovations = (self.values - mean[self.seen])[self.lists.indices] * roots
        values, vectors = np.linalg.eigh(near.swapaxes(1, 2) @ near)
        own, pulls = (anomalies[:, None] @ vectors)[:, 0], (innovations[:, None] @ near @ vectors)
        moves = np.sum(own * pulls[:, 0] / (1 + values), axis=1)
        return mean + moves + (vectors @ (own / np.sqrt(1 + values))[:, :, None])[:, :, 0].T

    def with_nedas(self) -> np.ndarray:
        """Its transform for each variable in turn, compiled by Numba, from the same neighbours."""
        core = importlib.import_module("NEDAS.assim_tools.assimilators.ETKF.core")
        predicted, result = self.ensemble[:, self.seen], np.empty_like(self.ensemble)
        rotation, counts = np.eye(len(predicted)), np.count_nonzero(self.lists.weights, axis=1)
        lists = zip(self.lists.indices, np.sqrt(self.lists.weights), counts, strict=True)
        for k, (near, roots, n) in enumerate(lists):
            row = self.values[near[:n]], np.ones(n), predicted[:, near[:n]], roots[:n]
            weights = core.ensemble_transform_weights(*row, rotation, True)
            result[:, k] = self.ensemble[:, k] @ weights
        return result

    def needed(self) -> float:
        """Each variable's own neighbours, times the terms that its own spectrum would take."""
        anomalies = (self.ensemble - self.ensemble.mean(axis=0)).T[self.seen]
        near = anomalies[self.lists.indices] * np.sqrt(self.lists.weights)[:, :, None]
        largest = np.linalg.eigvalsh(near.swapaxes(1, 2) @ near)[:, -1] / (len(self.ensemble) - 1)
        root = np.sqrt(1 + np.maximum(largest, 1e-12))
        terms = np.log(1e-8 / 2 / root**2) / np.log((root - 1) / (root + 1))
        return float(np.sum(np.count_nonzero(self.lists.weights, axis=1) * terms))


class Lists(NamedTuple):
    indices: np.ndarray
    weights: np.ndarray


def _lists(places: np.ndarray, sites: np.ndarray) -> Lists:
    tree, reach = KDTree(sites, boxsize=SIDE), 2 * HALF_WIDTH
    width = np.max(tree.query_ball_point(places, reach - 1e-9, return_length=True))
    distances, indices = tree.query(places, int(width), distance_upper_bound=reach)
    weights = gaspari_cohn(jax.numpy.asarray(np.minimum(distances, reach) / HALF_WIDTH))
    return Lists(np.minimum(indices, len(sites) - 1), np.asarray(weights))


def _beside_peers() -> Table:
    """NEDAS runs on one thread, and is credited with all cores."""
    rows, quarter = [], np.flatnonzero((GRID % 2 == 0).all(axis=1))
    for members, spread in itertools.product((20, 40), (1.0, 10.0, 100.0)):
        work = Analysis(members, GRID, quarter, spread)
        ours, numpy = timed_in_turn([work.ours, work.with_numpy], [6, 1], rounds=2)
        results, nedas = [numpy.result], ""
        if importlib.util.find_spec("NEDAS"):
            with threadpool_limits(1):
                seconds, _, result = timed(work.with_nedas, 1)
            results, nedas = [*results, result], f"{seconds / CORES / ours.seconds:.1f}×"
        gap = max(np.abs(ours.result - x).max() for x in results) / spread
        rows.append([
            str(members), f"{spread:g}", f"{1e6 * ours.seconds / len(GRID):.3g}",
            f"{numpy.seconds / ours.seconds:.1f}×", nedas, f"{gap:.0e}",
        ])  # fmt: skip
    header = ["members", "spread / noise", "µs a variable", "NumPy", "NEDAS", "gap / spread"]
    return Table(header, rows)


def _by_layout() -> Table:
    scattered = np.random.default_rng(0).permutation(len(GRID))[:204]
    cluster = np.argsort(np.linalg.norm(GRID - SIDE / 2, axis=1), kind="stable")[:204]
    works = {
        "scattered": Analysis(24, GRID, scattered),
        "in one cluster": Analysis(24, GRID, cluster),
        "4 variables at each point": Analysis(24, np.tile(GRID, (4, 1)), scattered),
    }
    timings = timed_in_turn([work.ours for work in works.values()], [3] * 3, rounds=8)
    needs, rows = [work.needed() for work in works.values()], []
    for name, timing, need in zip(works, timings, needs, strict=True):
        time, need = timing.seconds / timings[0].seconds, need / needs[0]
        rows.append([name, f"{1e3 * timing.seconds:.1f}", f"{time:.2f}", f"{need:.2f}"])
    return Table(["204 observations, 24 members", "ms", "relative time", "relative need"], rows)


def run(folder: Path) -> Report:
    return [_beside_peers(), _by_layout()]
