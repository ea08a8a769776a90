"""How a study draws and saves its replicates."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import as_floats
from ..base.parts import is_traced
from ..base.types import AnyArray, PyTree
from ..base.warnings import warnings_of
from ..execution.blocks import Outcome
from ..execution.callbacks import monitoring
from ..execution.identity import Probed
from ..execution.options import Computation, RunOptions
from ..execution.replicates import run_replicates
from ..models.model import Model

Span = tuple[AnyArray | float, AnyArray | float]


def experiment(
    kind: str,
    replicate: Callable[..., Outcome],
    arguments: tuple[PyTree, ...],
    span: Span,
    settings: dict[str, PyTree],
) -> Computation:
    """`span` is the first and the last time, and `settings` has the `model` among them."""
    probed = functools.partial(_probed, settings, span)
    return Computation(replicate, arguments, kind, settings, probed)


def run_experiment(
    computation: Computation, options: RunOptions
) -> tuple[Outcome, tuple[str, ...]]:
    """The outcome, and what its simulators and its kept `"doubts"` have to say of it."""
    with monitoring(computation.settings["model"]) as monitor:
        outcome = run_replicates(computation, options)
        cautions = monitor.warnings(outcome)
    doubts = outcome.kept.pop("doubts")
    return outcome, (*cautions, *(() if is_traced(doubts) else warnings_of(doubts)))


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
