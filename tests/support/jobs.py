"""Small jobs that tests run here and, with `python -m`, in other processes."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxenkf as jk


def study(model=jk.systems.ornstein_uhlenbeck(), filter=jk.classical(4), seed=0, **options):
    grid = {"horizon": 0.5, "steps": [1 / 8, 1 / 16], "reference_step": 1 / 256}
    return jk.convergence_study(model, filter, key=jax.random.key(seed), **(grid | options))


def twin(**options):
    """Large enough to run one replicate after another, where `study` runs them in lanes."""
    model, filter = jk.systems.lorenz96(12), jk.EnKF(20, jk.ETKF(), inflation=1.02)
    return jk.twin_experiment(model, filter, 0.05 * np.arange(20), key=jax.random.key(0), **options)


def both(folder):
    for job in (study, twin):
        result = job(replicates=75, chunk_size=13, checkpoint=f"{folder}/{job.__name__}")
        result.save(f"{folder}/{job.__name__}-{jax.process_index()}.npz")
    print(f"{jax.local_device_count()} devices, {jax.process_count()} processes")


def distributed(folder, port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    both(folder)


def lapack():
    """Batches of 40 × 40 factorizations: in a user's drift, and in the filter alone."""

    def drift(t, x):
        factor = jax.scipy.linalg.cho_factor(jnp.eye(40) + jnp.outer(x, x))
        return -jax.scipy.linalg.cho_solve(factor, x)

    plain, options = jk.systems.lorenz96(), {"replicates": 16, "key": jax.random.key(0)}
    models = jk.Model(jk.SDE(drift, 0.1), plain.observation, plain.prior), plain
    twins = (
        jk.twin_experiment(m, jk.classical(64), 0.05 * np.arange(25), **options) for m in models
    )
    print(all(each.ok.all() for each in twins))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jk.StudyWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
