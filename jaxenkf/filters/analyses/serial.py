"""The serial adjustment of Anderson (2001): one observation after another."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..localization.taper import Taper
from .evidence import Evidence, Update

Columns = Float[Array, "n members"]


def _adjust(
    values: Float[Array, " members"], observation: Float[Array, ""], targets: Columns
) -> tuple[Columns, Float[Array, ""]]:
    """Regress one observation's adjustment onto the targets; and that observation's misfit."""
    mean = jnp.mean(values)
    anomalies, innovation = values - mean, observation - mean
    n = len(values) - 1
    total = 1 + anomalies @ anomalies / n
    shares = innovation / total - anomalies / (total + jnp.sqrt(total))
    return jnp.outer(targets @ anomalies / n, shares), innovation**2 / total + jnp.log(total)


def serial_update(evidence: Evidence, taper: Taper | None) -> Update:
    anomalies, predicted, innovation, _ = evidence
    members, size = predicted.shape
    if taper is None and members <= size + anomalies.shape[1]:
        return _in_ensemble_space(evidence)
    joint = jnp.concatenate([predicted.T, anomalies.T])
    indices, weights = (None, None) if taper is None else _joint_neighbours(taper, size)

    def step(joint: Columns, row: tuple) -> Any:
        number, observation, near, weight = row
        change, misfit = _adjust(joint[number], observation, joint if near is None else joint[near])
        change = change if weight is None else weight[:, None] * change
        return joint + change if near is None else joint.at[near].add(change), misfit

    joint, misfits = lax.scan(step, joint, (jnp.arange(size), innovation, indices, weights))
    return Update(joint[size:].T - anomalies, jnp.sum(misfits))


def _joint_neighbours(taper: Taper, size: int) -> tuple[Any, Any]:
    observed, state = (taper.neighbours("observation", to) for to in ("observation", "state"))
    weights = jnp.hstack([observed.weights, state.weights])
    if observed.indices is None or state.indices is None:
        return None, weights
    return jnp.hstack([observed.indices, size + state.indices]), weights


def _in_ensemble_space(evidence: Evidence) -> Update:
    """Adjust the identity matrix: every variable is the same combination of its rows."""
    identity = jnp.eye(len(evidence.predicted))

    def step(change: Columns, row: tuple) -> Any:
        values, observation = row
        more, misfit = _adjust(values + values @ change, observation, identity + change)
        return change + more, misfit

    change, misfits = lax.scan(step, 0 * identity, (evidence.predicted.T, evidence.innovation))
    return Update(change.T @ evidence.anomalies, jnp.sum(misfits))
