"""What we take from beyond JAX's stable interface, and what happens when that changes."""

import contextlib
import functools
import importlib
import logging
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

Given = ParamSpec("Given")
Result = TypeVar("Result")

CHANGED = (AttributeError, ImportError, LookupError, NotImplementedError, TypeError)
"""What a name that is gone, or that now means something else, raises."""


def find(module: str, name: str) -> PyTree:
    """Looked up at each use, so that a name that is gone cannot stop an import."""
    return getattr(importlib.import_module(module), name)


def or_else(
    plain: Callable[..., PyTree],
) -> Callable[[Callable[Given, Result]], Callable[Given, Result]]:
    """Call `plain` in place of a function that fails on this JAX's internals."""

    def decorate(function: Callable[Given, Result]) -> Callable[Given, Result]:
        @functools.wraps(function)
        def call(*arguments: Given.args, **keywords: Given.kwargs) -> Result:
            try:
                return function(*arguments, **keywords)
            except CHANGED as error:
                reason = f"{type(error).__name__}: {error}"
            result = plain(*arguments, **keywords)  # a mistake of the user's is raised again here
            _tell(function.__qualname__, reason[:200])
            return result

        return call

    return decorate


_told: set[str] = set()


def _tell(name: str, reason: str) -> None:
    if name not in _told:
        _told.add(name)
        logging.getLogger("jaxenkf").warning(
            "jaxenkf takes a plain path in place of `%s`, which fails on JAX %s (%s). Runs may be "
            "slower, and checked less. Update jaxenkf.", name, jax.__version__, reason,
        )  # fmt: skip


@or_else(lambda: jax.ensure_compile_time_eval())
def outside_traces() -> contextlib.AbstractContextManager:
    """A context in which JAX computes at once, even inside a transformation."""
    return find("jax.core", "eval_context")()


@functools.cache
def _untransformed() -> tuple[Callable[[], object], object]:
    state = find("jax.extend.core", "get_opaque_trace_state")
    with find("jax.core", "eval_context")():
        return state, state()


@or_else(lambda: True)  # what is right inside a transformation is right outside too
def _has_open_trace() -> bool:
    return not find("jax._src.core", "trace_state_clean")()


@or_else(_has_open_trace)
def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `vmap`, `grad` or the like."""
    state, untransformed = _untransformed()
    return state() != untransformed


@or_else(contextlib.nullcontext)
def usual_scan() -> contextlib.AbstractContextManager:
    """In JAX 0.12.1, `jax_scan3` cannot be mapped, and drops a scan that only carries values."""
    is_on = getattr(jax.config, "jax_scan3", False)
    return find("jax._src.config", "scan3")(False) if is_on else contextlib.nullcontext()


def call_jaxpr(jaxpr: PyTree, inputs: Sequence[PyTree]) -> list[PyTree]:
    return find("jax.extend.core", "jaxpr_as_fun")(jaxpr)(*inputs)
