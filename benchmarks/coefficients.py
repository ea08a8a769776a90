"""The parametric Lorenz-96 experiment of Chen, Sanz-Alonso and Willett (2022): 18 coefficients."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxenkf as jk
from jaxenkf.base.results import Report, Table

from .measuring import clocked

TRUE = np.zeros(18)
TRUE[[0, 3, 11, 16]] = 8, -1, -1, 1


class Quadratic(eqx.Module):
    """A constant, five neighbours, their squares, and their products one and two apart."""

    coefficients: Float[Array, "18"]

    def __call__(self, t: Float[Array, ""], x: Float[Array, " d"]) -> Float[Array, " d"]:
        ring = jnp.concatenate([x[-2:], x, x[:2]])
        near = [ring[shift : shift + len(x)] for shift in range(5)]
        products = [a * b for gap in range(3) for a, b in zip(near, near[gap:], strict=False)]
        return sum(
            c * term for c, term in zip(self.coefficients, [1, *near, *products], strict=True)
        )


def fit(steps: int, rows: int = 150, records: int = 4, members: int = 50) -> jk.Fit:
    """From zero coefficients and a model noise that is fitted too, as in their experiment."""
    key, truth = jax.random.key(0), jk.systems.lorenz96(substeps=5)
    record = jk.simulate(truth, 0.05 * np.arange(400 + rows), key=key, replicates=records)
    dynamics = jk.SDE(Quadratic(jnp.zeros(18)), 2 / 0.05, solver=jk.RK4(), substeps=5)
    model = jk.Model(dynamics, truth.observation, jk.Gaussian(np.zeros(40), 25.0))
    filter = jk.EnKF(members, localization=jk.GaspariCohn(5.0, np.arange(40), np.arange(40), 40))
    return jk.tune(
        model, filter, record.times[:rows], record.observations[:, 400:], key=key,
        where=lambda model, filter: (model.dynamics.drift, model.dynamics.cov),
        window=20, steps=steps,
    )  # fmt: skip


def run(folder: Path) -> Report:
    seconds, result = clocked(lambda: fit(steps=150))
    found = np.asarray(result.model.dynamics.drift.coefficients)
    rows = [[str(i), f"{TRUE[i]:g}", f"{found[i]:.3f}"] for i in np.flatnonzero(TRUE)]
    return [
        Table(["coefficient", "true", "fitted"], rows),
        f"The Euclidean distance from the truth fell from {np.linalg.norm(TRUE):.2f} to "
        f"{np.linalg.norm(found - TRUE):.3f} in {seconds:.0f} s. The largest of the 14 that should "
        f"be zero is {np.abs(found[TRUE == 0]).max():.3f}, and the model noise per unit time is "
        f"{result.model.dynamics.cov:.2g}. Steps taken back: {result.rejected.sum()}.",
    ]
