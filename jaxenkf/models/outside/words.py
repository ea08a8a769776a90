"""Arrays as they cross between a compiled program and the host: flat, in 32-bit words.

JAX casts a callback's arguments and results to the precision of the thread that it runs on, and
`jax.enable_x64` holds for one thread only. Words are left alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped

_WORD = np.dtype(np.uint32)


class Form(NamedTuple):
    """The shape and type of one member's array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_key: bool = False

    @property
    def is_wide(self) -> bool:
        return self.dtype in (np.float64, np.complex128, np.int64, np.uint64)

    def words(self) -> jax.ShapeDtypeStruct:
        size = int(np.prod(self.shape))
        if self.is_wide:
            return jax.ShapeDtypeStruct((size * self.dtype.itemsize // _WORD.itemsize,), _WORD)
        return jax.ShapeDtypeStruct((size,), self.dtype)


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def form_of(array: Array) -> Form:
    if is_key(array):
        return Form(jax.eval_shape(jax.random.key_data, array).shape, _WORD, is_key=True)
    return Form(array.shape, np.dtype(array.dtype))


def to_words(array: Array) -> Shaped[Array, " words"]:
    form = form_of(array)
    if form.is_key:
        array = jax.random.key_data(array)
    if form.is_wide:
        parts = jnp.stack([array.real, array.imag], -1) if form.dtype.kind == "c" else array
        array = lax.bitcast_convert_type(parts, _WORD)
    return array.reshape(-1)


def from_words(words: Shaped[Array, " words"], form: Form) -> Array:
    if form.is_wide:
        words = lax.bitcast_convert_type(words.reshape(-1, 2), jnp.float64)
        if form.dtype.kind == "c":
            words = lax.complex(words[0::2], words[1::2])
    return words.reshape(form.shape)


def read_words(words: Shaped[np.ndarray, "*batch words"], form: Form) -> np.ndarray:
    """On the host: the arrays of a batch of members."""
    return np.ascontiguousarray(words).view(form.dtype).reshape(words.shape[:-1] + form.shape)
