"""How a study draws and saves its replicates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import as_floats, check_count
from ..base.errors import warnings_of
from ..base.parts import is_traced
from ..base.storage import PathLike
from ..base.types import Numbers, PyTree
from ..execution import checkpoint
from ..execution.blocks import Outcome
from ..execution.callbacks import monitoring
from ..execution.checkpoint import Checkpoint
from ..execution.identity import Probed
from ..execution.replicates import Batch, expected_seconds, run_replicates
from ..models.model import Model
from ..numerics.draws import Key, check_key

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


class Experiment(NamedTuple):
    """What each replicate does: `replicate(*arguments, draws, index)`.

    Attributes:
        kind: The kind of study.
        span: Its first and last time.
        settings: The user's arguments by name, `model` among them, for a checkpoint to name.
    """

    kind: str
    replicate: Callable[..., Outcome]
    arguments: tuple[PyTree, ...]
    span: Span
    settings: dict[str, PyTree]


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Of these, only the count and the key can change a result."""

    replicates: int
    key: Key
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates, 2)
        check_key(self.key)
        Batch(self.replicates, self.chunk_size)

    def run(self, experiment: Experiment) -> tuple[Outcome, tuple[str, ...]]:
        """The outcome, and what its simulators and its kept `"doubts"` have to say of it."""
        kind, replicate, arguments, span, settings = experiment
        folder = open_checkpoint(self.checkpoint, kind, self.key, span, **settings)
        batch = Batch(self.replicates, self.chunk_size, self.progress, folder)
        with monitoring(settings["model"]) as monitor:
            outcome = run_replicates(replicate, arguments, self.key, batch)
            cautions = monitor.warnings(outcome)
        doubts = outcome.kept.pop("doubts")
        return outcome, (*cautions, *(() if is_traced(doubts) else warnings_of(doubts)))

    def seconds(self, experiment: Experiment) -> float:
        """About how long `run` would take. It raises what `run` would raise before compiling."""
        batch = Batch(self.replicates, self.chunk_size)
        return expected_seconds(experiment.replicate, experiment.arguments, self.key, batch)
