"""Names for what users hand us and what we hand back, shared by every floor."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " d"]
Flag: TypeAlias = Bool[Array, ""] | bool | np.bool_
Index: TypeAlias = Int[Array, ""] | int

AnyArray: TypeAlias = jax.Array | np.ndarray
"""On a device, or gathered on the host, as the results of replicates are."""

# What the type system cannot spell still gets a name that says what is meant.
PyTree: TypeAlias = Any
"""Arrays, in any nesting of containers that JAX knows."""
State: TypeAlias = Any
"""One state, or a stack of them, in the form that the prior sets."""
Numbers: TypeAlias = Any
"""A number, a list, an array, or a pandas or xarray object."""
UserFunction: TypeAlias = Callable[..., PyTree]
