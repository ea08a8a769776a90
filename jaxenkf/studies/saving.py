"""Checkpoints of studies, and what the first release noted of theirs."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import as_floats
from ..base.storage import PathLike
from ..base.types import Numbers, PyTree
from ..models.model import Model
from ..numerics.draws import Key
from ..replicates import checkpoint
from ..replicates.checkpoint import Checkpoint
from ..replicates.identity.probes import Probed

Span = tuple[Numbers, Numbers]


def open_checkpoint(
    folder: PathLike | None, study: str, key: Key, span: Span, **settings: PyTree
) -> Checkpoint | None:
    """`settings` put a name to a difference. `span` is the first and the last time."""
    opened = checkpoint.open_checkpoint(folder, study, key, **settings)
    probed = functools.partial(_probed, settings, span)
    return opened and dataclasses.replace(opened, probed=probed)


def _probed(settings: dict[str, PyTree], span: Span) -> Probed:
    """Each function of each model, with the arguments at which the first release called it."""
    probed: Probed = {}
    for name, model in settings.items():
        if isinstance(model, Model):
            probed |= {f"{name}.{path}": each for path, each in _functions(model, span).items()}
    return probed


def _functions(model: Model, span: Span) -> Probed:
    times = [as_floats(t) for t in np.linspace(*span, 3)]
    wave = 1.2 + jnp.sin(jnp.arange(model.dimension, dtype=float))
    pairs = list(zip(times, (scale * wave for scale in (1, -2, 0.3)), strict=True))
    probes = {
        "cov": [(t,) for t in times],
        "step": [(t, t + 0.1, x, jax.random.key(0)) for t, x in pairs],
    }
    parts = {place: getattr(model, place) for place in ("dynamics", "observation", "prior")}
    return {
        f"{place}.{field.name}": (getattr(part, field.name), probes.get(field.name, pairs))
        for place, part in parts.items()
        for field in dataclasses.fields(part)
    }
