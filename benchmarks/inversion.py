"""One step of ES-MDA with 100 members, beside iterative_ensemble_smoother, a process for each."""

import importlib.metadata
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxenkf as jk
from jaxenkf.base.results import Report, Table
from jaxenkf.filters.localization.neighbours import gaspari_cohn

from .measuring import in_fresh_process, timed

MEMBERS, STEPS, NOISE = 100, 4, 0.25
PEER, PEER_BATCH = "iterative_ensemble_smoother", 2000  # it advises twice the number of data


class Work(NamedTuple):
    """A smooth field on a line, seen at evenly spaced cells."""

    parameters: int
    data: int
    half_width: float | None = None

    @property
    def seen(self) -> slice:
        return slice(None, None, self.parameters // self.data)

    def fields(self, count: int, seed: int) -> np.ndarray:
        """Each is a walk between independent values that lie 500 cells apart."""
        cells, knots = np.arange(self.parameters), np.arange(0, self.parameters + 1, 500)
        rng, fields = np.random.default_rng(seed), np.empty((count, self.parameters))
        for field in fields:
            field[:] = np.interp(cells, knots, rng.normal(size=len(knots)))
        return fields

    def measure(self, solver: "Solver") -> tuple[float, float, float]:
        """Seconds for a step, seconds of compiling, and the RMSE."""
        truth = self.fields(1, seed=0)[0]
        data = truth[self.seen] + NOISE**0.5 * np.random.default_rng(1).normal(size=self.data)
        seconds, first, mean = timed(solver(self, data), 1)
        return seconds / STEPS, first, float(np.mean((mean - truth) ** 2) ** 0.5)


Solver = Callable[[Work, np.ndarray], Callable[[], np.ndarray]]


def _ours(work: Work, data: np.ndarray) -> Callable[[], np.ndarray]:
    prior, cells = jk.Ensemble(work.fields(MEMBERS, seed=2)), np.arange(work.parameters)
    taper = work.half_width and jk.GaspariCohn(work.half_width, cells, cells[work.seen])
    options = {"members": MEMBERS, "method": jk.ESMDA(STEPS), "localization": taper}

    def forward(x: jax.Array) -> jax.Array:
        return x[work.seen]

    key = jax.random.key(0)
    return lambda: np.asarray(jk.invert(forward, prior, data, NOISE, key=key, **options).mean)


def _theirs(work: Work, data: np.ndarray) -> Callable[[], np.ndarray]:
    """Its taper's weights come ready from a table, so that only its own work is timed."""
    peer, prior = importlib.import_module(PEER), work.fields(MEMBERS, seed=2).T
    size = work.parameters
    if work.half_width:
        table = np.asarray(gaspari_cohn(np.abs(np.arange(1 - size, size)) / work.half_width))
        weights = np.lib.stride_tricks.sliding_window_view(table, size)[::-1, work.seen]

    def solve() -> np.ndarray:
        kind = peer.LocalizedESMDA if work.half_width else peer.ESMDA
        smoother, members = kind(np.full(work.data, NOISE), data, alpha=STEPS, seed=0), prior.copy()
        for _ in range(STEPS):
            smoother.prepare_assimilation(Y=members[work.seen])
            if not work.half_width:
                members = smoother.assimilate_batch(X=members, overwrite=True)
                continue
            for rows in (slice(n, n + PEER_BATCH) for n in range(0, size, PEER_BATCH)):
                members[rows] = smoother.assimilate_batch(
                    X=members[rows], localization_callback=weights[rows].__mul__
                )
        return members.mean(axis=1)

    return solve


def run(folder: Path) -> Report:
    has_peer, rows = importlib.util.find_spec(PEER) is not None, []
    for work in (Work(10**5, 1000), Work(10**5, 1000, 1000.0), Work(10**5, 10**5)):
        (seconds, first, rmse), peak = in_fresh_process(work.measure, _ours)
        cells = [f"{seconds:.3f}", "", f"{peak:.0f}", "", f"{rmse:.3f}", "", f"{first:.1f}"]
        if has_peer and work.data < work.parameters:
            (seconds, _, rmse), peak = in_fresh_process(work.measure, _theirs)
            cells[1::2] = f"{seconds:.3f}", f"{peak:.0f}", f"{rmse:.3f}"
        name = f"{work.parameters:,} × {work.data:,}" + ", localized" * bool(work.half_width)
        rows.append([name, *cells])
    header = ["parameters × data", "s a step", "peer's", "peak MB", "peer's", "RMSE", "peer's"]
    note = f'{PEER} is not installed: run `pip install ".[benchmarks]"`.'
    if has_peer:
        note = f"The peer is {PEER} {importlib.metadata.version(PEER)}. Both processes load JAX."
    return [Table([*header, "compile, s"], rows), note]
