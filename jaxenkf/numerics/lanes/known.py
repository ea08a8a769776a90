"""The programs that the lanes are known to get right. Any other is left to plain `vmap`."""

import jax.numpy as jnp

from ...base import traces
from .mapped import CALLS
from .rare import is_rare_branch, is_shared_flag
from .rules import RULES

_CONTROL = "cond custom_jvp_call custom_linear_solve scan while"
# These have no rule of ours. Each is a pure function of its inputs, and goes through `vmap` alone.
_PURE = """
acos acosh argmax argmin asin asinh atan atanh bessel_i0e bessel_i1e cbrt cholesky cholesky_update
clz conj conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum custom_vjp_call device_put
digamma eigh empty empty2 eq_to erfc exp2 fft gather geqp3 geqrf householder_product igamma igammac
iota le_to lgamma log2 lt_to lu lu_pivots_to_permutation mulhi name nextafter one_minus_square ormqr
pad platform_index polygamma population_count qr random_bits random_fold_in random_gamma random_seed
random_split random_unwrap random_wrap reduce_precision reduce_prod reduce_window_max
reduce_window_min reduce_window_sum reduce_xor regularized_incomplete_beta scatter scatter-add
scatter-max scatter-min scatter-mul scatter-sub sort stage svd symmetric_product threefry2x32 tile
top_k triangular_solve tridiagonal_solve zeta Einsum Frexp Ldexp Nonzero SearchSorted
"""
_KNOWN = frozenset([*RULES, *CALLS, *_CONTROL.split(), *_PURE.split()])


def fits_lanes(jaxpr: traces.Jaxpr) -> bool:
    return not strangers(jaxpr)


def strangers(jaxpr: traces.Jaxpr) -> set[str]:
    """The names of the primitives that keep a program off the lanes."""
    found = traces.equations(jaxpr, skip=lambda e: is_rare_branch(e) or is_shared_flag(e))
    return {traces.name(equation) for equation, _ in found if not _is_known(equation)}


def _is_known(equation: traces.Equation) -> bool:
    name, atoms = traces.name(equation), [*equation.invars, *equation.outvars]
    if name not in _KNOWN or any(map(_is_narrow_float, atoms)):
        return False
    if name == "bitcast_convert_type":  # between widths, it adds or removes the last axis
        return traces.shape(atoms[0]) == traces.shape(atoms[-1])
    return True


def _is_narrow_float(atom: traces.Atom) -> bool:
    """XLA sums these in higher precision, and our written-out sums do not."""
    dtype = traces.dtype(atom)
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
