"""Results that save to a versioned file, and checkpoints that know whose they are."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import storage
from ..base.checks import as_floats, call
from ..base.parts import Part
from ..base.traces import under_transformation
from ..models.model import Model
from ..numerics.draws import FullPrecision, Key, check_key, key_words
from ..records.files.stored import Stored, load
from ..replicates.checkpoint import Checkpoint
from ..replicates.identity import Identity, describe, describe_function

__all__ = ["Stored", "load", "open_checkpoint"]


def _describe_functions(name: str, model: Model, span: tuple[float, float]) -> Identity:
    times = [as_floats(t) for t in np.linspace(*span, 3)]
    states = [
        scale * (1.2 + jnp.sin(jnp.arange(model.dimension, dtype=float))) for scale in (1, -2, 0.3)
    ]
    pairs = list(zip(times, states, strict=True))
    probes = {
        "cov": [(t,) for t in times],
        "step": [(t, t + 0.1, x, jax.random.key(0)) for t, x in pairs],
    }
    identity: Identity = {}
    for place in ("dynamics", "observation", "prior"):
        part = getattr(model, place)
        for field in dataclasses.fields(part):
            if callable(function := getattr(part, field.name)):
                arguments = probes.get(field.name, pairs)
                call(field.name, function, *arguments[0])  # for its clear error
                if not isinstance(function, Part):  # a part's fields describe it
                    identity[f"{name}.{place}.{field.name}"] = describe_function(
                        function, arguments
                    )
    return identity


def open_checkpoint(
    folder: storage.PathLike | None, study: str, key: Key, span: Any, **settings: Any
) -> Checkpoint | None:
    """`span` is the first and last time, between which a model's functions are probed."""
    if folder is None:
        return None
    if under_transformation():
        return Checkpoint(folder, {})  # the runner refuses it, and says why
    check_key(key)
    precision = f"{jax.dtypes.canonicalize_dtype(float)}"
    identity: Identity = {
        "study": study,
        "key": str(np.asarray(key_words(key)).tolist()),
        "precision": precision + " with full-precision draws" * isinstance(key, FullPrecision),
    }
    for name, value in settings.items():
        if value is not None:
            identity |= describe(name, value)
        if isinstance(value, Model):
            identity |= _describe_functions(name, value, span)
    return Checkpoint(folder, identity)
