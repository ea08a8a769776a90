"""The serial adjustment of Anderson (2001): one observation after another.

With no taper it is Potter's square-root filter: each step is one reflection of a Householder QR
factorization of `[[I, 0], [Y, A]]`.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...base.types import Scalar
from ...numerics.ensembles import Members
from ..localization.taper import Taper
from .evidence import Evidence, Innovations, Update
from .local.serial import Columns, adjust_by_search


def _shares(
    anomalies: Float[Array, " rank"], residuals: Float[Array, " rows"], variance: Scalar
) -> tuple[Float[Array, " rank"], Float[Array, " rows"], Scalar]:
    """How one observation moves the anomalies and the means, for a unit covariance; its misfit."""
    total = 1 + variance
    misfit = jnp.sum(residuals[:1] ** 2) / total + jnp.log(total)
    return -anomalies / (total + jnp.sqrt(total)), residuals / total, misfit


def reflect_all(
    root: Float[Array, "k rank"], operator: Float[Array, "p k"], innovations: Innovations
) -> tuple[Float[Array, "rows k"], Float[Array, "k rank"], Scalar]:
    """Condition a covariance `root rootᵀ` on `operator`, with unit noise.

    Returns:
        The mean's move for each row of `innovations`, the new root, and the first row's misfit.
    """
    rank = root.shape[1]

    def reflect(array: Array, row: tuple[Array, Array]) -> tuple[Array, Scalar]:
        seen = row[0] @ array
        spread = seen[:rank]
        *shares, misfit = _shares(spread, row[1] - seen[rank:], spread @ spread)
        return array + jnp.outer(array[:, :rank] @ spread, jnp.concatenate(shares)), misfit

    array = jnp.pad(root, ((0, 0), (0, len(innovations))))
    array, misfits = lax.scan(reflect, array, (operator, innovations.T))
    return array[:, rank:].T, array[:, :rank], jnp.sum(misfits)


def serial_pass(
    evidence: Evidence, innovations: Innovations
) -> tuple[Float[Array, "rows d"], Members, Scalar]:
    """Each row's Kalman increment, the change of the anomalies, and the first row's misfit."""
    anomalies, predicted, _, _ = evidence
    (members, size), scale = predicted.shape, (len(predicted) - 1) ** -0.5
    if members <= size + anomalies.shape[1]:  # every variable is the same combination of members
        start = scale * jnp.eye(members)
        weights, root, misfit = reflect_all(start, predicted.T, innovations)
        return weights @ anomalies, (root - start).T / scale @ anomalies, misfit
    start = scale * jnp.hstack([predicted, anomalies]).T
    moves, root, misfit = reflect_all(start, jnp.eye(size, len(start)), innovations)
    return moves[:, size:], (root - start)[size:].T / scale, misfit


def _adjust(
    values: Float[Array, " members"], observation: Scalar, targets: Columns
) -> tuple[Columns, Scalar]:
    """Regress one observation's adjustment onto the targets; and that observation's misfit."""
    mean, n = jnp.mean(values), len(values) - 1
    anomalies = values - mean
    anomalies -= jnp.mean(anomalies)  # again, or the targets' means leak into the covariances
    narrowing, move, misfit = _shares(
        anomalies, observation[None] - mean, anomalies @ anomalies / n
    )
    return jnp.outer(targets @ anomalies / n, move + narrowing), misfit


def serial_update(evidence: Evidence, taper: Taper | None) -> Update:
    anomalies, predicted, innovation, _ = evidence
    if taper is None:
        move, narrowing, misfit = serial_pass(evidence, innovation[None])
        return Update(move + narrowing, misfit)
    joint = jnp.concatenate([predicted.T, anomalies.T])
    if (grid := taper.grid) is None:
        joint, misfits = _adjust_by_lists(taper, joint, innovation)
    else:
        points = jnp.concatenate([taper.points("observation"), taper.points("state")], axis=-1)
        joint, misfits = adjust_by_search(_adjust, grid, taper.metric, points, joint, innovation)
    return Update(joint[len(innovation) :].T - anomalies, jnp.sum(misfits))


def _adjust_by_lists(
    taper: Taper, joint: Columns, values: Float[Array, " p"]
) -> tuple[Columns, Float[Array, " p"]]:
    def step(joint: Columns, row: tuple) -> tuple[Columns, Scalar]:
        number, observation, near, weight = row
        change, misfit = _adjust(joint[number], observation, joint if near is None else joint[near])
        change = weight[:, None] * change
        return joint + change if near is None else joint.at[near].add(change), misfit

    size = len(values)
    return lax.scan(step, joint, (jnp.arange(size), values, *_joint_neighbours(taper, size)))


def _joint_neighbours(
    taper: Taper, size: int
) -> tuple[Int[Array, "p width"] | None, Float[Array, "p width"]]:
    observed, state = (taper.neighbours("observation", to) for to in ("observation", "state"))
    weights = jnp.hstack([observed.weights, state.weights])
    if observed.indices is None or state.indices is None:
        return None, weights
    return jnp.hstack([observed.indices, size + state.indices]), weights
