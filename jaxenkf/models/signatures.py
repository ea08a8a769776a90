"""Call a user's function while tracing, with `inputs` if it asks, and name it if it fails."""

import inspect

import jax
import jax.numpy as jnp

from ..base.types import PyTree, UserFunction

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_FORMS = {"drift": "(t, x)", "diffusion": "(t, x)", "g": "(t, x)", "step": "(t0, t1, x, key)"}
_OBSERVED = "For errors that grow with the value, give their variances in `inputs`."
_STATE_DEPENDENT = {
    "SDE.cov": "For noise that depends on the state, give `diffusion` in place of `cov`.",
    "Transition.cov": "For noise that depends on the state, draw it in `step`, from its key.",
    "Samples.cov": _OBSERVED,
    "Increments.cov": _OBSERVED,
}


def named_parameter(
    function: UserFunction, filled: int, name: str = "inputs"
) -> inspect.Parameter | None:
    """The parameter of this name, unless a partial or one of `filled` arguments takes it."""
    if hasattr(function, "func") and hasattr(function, "keywords"):  # any kind of partial
        if name in function.keywords:  # pyright: ignore[reportFunctionMemberAccess]
            return None
        return named_parameter(function.func, filled + len(function.args), name)  # pyright: ignore
    try:
        signature = inspect.signature(function)
        taken = signature.bind_partial(*[None] * filled).arguments
    except (TypeError, ValueError):
        return None
    return None if name in taken else signature.parameters.get(name)


def takes_inputs(function: UserFunction, filled: int) -> bool:
    return named_parameter(function, filled) is not None


def call(name: str, function: UserFunction, *arguments: PyTree, inputs: PyTree = None) -> PyTree:
    parameter = named_parameter(function, len(arguments))
    if parameter is not None and inputs is None and parameter.default is parameter.empty:
        raise TypeError(
            f"`{name}` has a parameter named `inputs`, but none were given. Pass `inputs=`, with "
            "a row for each of `times`, to a call that takes times."
        )
    keywords = {} if parameter is None or inputs is None else {"inputs": inputs}
    try:
        return function(*arguments, **keywords)
    except (TypeError, ValueError, IndexError, KeyError, jax.errors.JAXTypeError) as error:
        shapes = ", ".join(str(jax.tree.map(jnp.shape, argument)) for argument in arguments)
        kind = ValueError if isinstance(error, ValueError | KeyError) else TypeError
        misfit = "argument" in str(error) and _misfit(name, function, len(arguments), keywords)
        raise kind(
            f"`{name}` failed on arguments of shapes {shapes}: "
            f"{misfit or _diagnosis(error, keywords)}"
        ) from error


def _misfit(name: str, function: UserFunction, count: int, keywords: dict[str, PyTree]) -> str:
    """The error message if the function cannot take these arguments."""
    try:
        inspect.signature(function).bind(*[None] * count, **keywords)
    except ValueError:  # it has no signature
        return ""
    except TypeError as error:
        form = _FORMS.get(name, "t alone" if count == 1 else f"{count} arguments")
        return (
            f"{error}. Make it a function of {form}, with a parameter `inputs` if it reads those. "
            + _STATE_DEPENDENT.get(name, "")
        ).rstrip()
    return ""


def _diagnosis(error: Exception, keywords: dict[str, PyTree]) -> str:
    reason = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
    if isinstance(error, _NOT_JAX) or isinstance(error.__cause__ or error.__context__, _NOT_JAX):
        return (
            f"{reason}. It gave JAX's traced values to NumPy or to plain Python. Write it with "
            "jax.numpy, or wrap it in `external`, which calls it with NumPy values."
        )
    if isinstance(error, KeyError):
        return f"there is no entry {reason}.{_known(keywords.get('inputs'))}"
    return (
        f"{reason}. Write it with jax.numpy, for one time and one state of the prior's form, or "
        "wrap it in `external`."
    )


def _known(inputs: PyTree) -> str:
    if not isinstance(inputs, dict):
        return ""
    text = f" The numeric columns of `inputs` that vary in time are {list(inputs)}."
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        text += (
            " A column of integers too large for int32 is left out: shift it, or turn on "
            "`jax_enable_x64`."
        )
    return text
