"""Results that save to a versioned file, and checkpoints that know whose they are."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..base import storage
from ..base.checks import as_floats, call
from ..base.parts import Part
from ..base.results import Result
from ..base.traces import under_transformation
from ..models.model import Model
from ..numerics.draws import FullPrecision, Key, check_key, key_words
from ..replicates.checkpoint import Checkpoint
from ..replicates.identity import Identity, describe, describe_function

_KINDS: dict[str, type["Stored"]] = {}


class Stored(Result):
    """Static fields go into the file's JSON header, and the others are its arrays."""

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _KINDS[cls.kind] = cls

    def save(self, path: storage.PathLike) -> None:
        """Write a NumPy `.npz` file at `path`, whole or not at all."""
        header, arrays = {}, {}
        for field in dataclasses.fields(self):
            (header if field.metadata.get("static") else arrays)[field.name] = getattr(
                self, field.name
            )
        storage.write_atomically(path, storage.to_bytes(self.kind, header, arrays))

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read what `save` wrote."""
        return _read(path, cls.kind)


def _read(path: storage.PathLike, *kinds: str) -> Any:
    header, arrays = storage.read(path, *kinds)
    result = _KINDS[header.pop("kind")]
    settings = {name: tuple(x) if isinstance(x, list) else x for name, x in header.items()}
    return result(**settings, **arrays)


def load(path: storage.PathLike) -> Any:
    """Read a study or a twin experiment that was written by its `save`."""
    return _read(path, *_KINDS)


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
