"""`external` by itself: what a simulator is given, and what it may return."""

import inspect
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxenkf as jk
from jaxenkf.execution.callbacks import is_external, monitoring

from ...support.common import KEY, close, identity

pytestmark = pytest.mark.portable

MEMBERS = np.arange(6.0).reshape(3, 2)


def mapped(function, members=MEMBERS, **options):
    simulator = jk.external(function, **options)
    with monitoring(simulator):
        return jax.jit(jax.vmap(simulator))(members)


class Pair(NamedTuple):
    field: np.ndarray
    spectrum: np.ndarray


def test_it_gets_one_member_in_numpy_with_a_generator_and_its_inputs():
    seen = []

    def step(t0, t1, x, rng, inputs):
        seen.append((t0, x, rng.normal(), inputs))
        x.field[0] += inputs["rain"]  # its own copy
        return Pair(x.field, 1j * x.spectrum)

    simulator = jk.external(step)
    members = Pair(np.zeros((3, 2, 2)), (1 + 1e-12j) * MEMBERS)
    inputs = {"rain": 1e-12, "cell": 2**40}
    moved = jax.vmap(lambda x, key: simulator(0.1, 0.2, x, key, inputs=inputs))(
        members, jax.random.split(KEY, 3)
    )
    assert (moved.field == np.array([[[1e-12, 1e-12], [0, 0]]] * 3)).all()
    assert (moved.spectrum == 1j * members.spectrum).all()
    time, state, _, row = seen[0]
    assert isinstance(time, float)
    assert (time, type(state.field), row) == (0.1, np.ndarray, inputs)
    assert len({draw for _, _, draw, _ in seen}) == len(seen) == 3
    assert "inputs" in inspect.signature(simulator).parameters


def test_single_precision_is_widened_for_it(float32):
    types = set()
    result = mapped(lambda x: types.add(x.dtype) or x / 3)
    assert (types, result.dtype) == ({np.dtype(float)}, np.float32)
    close(result, MEMBERS / 3, 1e-7)


def test_double_precision_survives_a_thread_that_is_set_to_single():
    program = jax.jit(jax.vmap(jk.external(lambda x: x + 1e-12))).lower(MEMBERS).compile()
    members, results = jnp.asarray(MEMBERS), []

    def run():
        with jax.enable_x64(False):
            results.append(np.asarray(program(members)))

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    assert (results[0] == MEMBERS + 1e-12).all()


def test_nested_maps_keep_their_axes_apart():
    simulator = jk.external(lambda t, x: t * x)
    table = jax.vmap(jax.vmap(simulator, (None, 0)), (0, None))(np.arange(3.0), MEMBERS)
    close(table, np.arange(3.0)[:, None, None] * MEMBERS)


@pytest.mark.parametrize(
    ("function", "like", "expected"),
    [
        (lambda x: [x[1], x[0], 1], [0, 0, 0], [1, 0, 1]),
        (lambda x: x[1], np.zeros(1), [1]),
        (lambda x: np.ma.masked_equal(x, 0), None, [np.nan, 1]),
        (lambda x: pd.Series(x, ["b", "a"]), pd.Series(0.0, ["a", "b"]), [1, 0]),
        (
            lambda x: xr.DataArray([x, x], dims=("b", "a")),
            xr.DataArray(np.zeros((2, 2)), dims=("a", "b")),
            [[0, 0], [1, 1]],
        ),
    ],
    ids=["list", "number", "masked", "series", "transposed"],
)
def test_results_come_in_any_container_and_labels_win(function, like, expected):
    np.testing.assert_array_equal(mapped(function, like=like)[0], expected)


@pytest.mark.parametrize(
    ("function", "like", "message"),
    [
        (lambda x: x[: 1 + (x[0] > 0)], None, r"returned shape \(1,\), but the state has .*`like`"),
        (lambda x: None, None, "returned None"),
        (lambda x: 1j * x, None, "returned complex numbers"),
        (lambda x: {"u": x, "v": 1}, {"u": [0, 0], "v": [0, 0]}, r"shape \(\) at `\['v'\]`"),
        (lambda x: {"u": x}, {"v": [0, 0]}, "returned the structure .*'u'"),
        (lambda x: pd.Series(x, ["a", "c"]), pd.Series(0, ["a", "b"]), "labels 'b' of `like`"),
    ],
    ids=["shape", "nothing", "complex", "leaf", "structure", "labels"],
)
def test_a_wrong_result_is_refused_in_our_own_words(function, like, message, caplog):
    with pytest.raises(ValueError, match=message) as raised:
        mapped(function, like=like)
    assert raised.value.__context__ is None
    assert not caplog.records


def test_a_large_program_that_is_stopped_leaves_no_error_for_jax_to_raise_at_exit():
    for size in (10**5, 10**5 + 1):  # large enough to run in the background
        simulator = jk.external(lambda x: x[:1])
        with pytest.raises(ValueError, match="returned shape"), monitoring(simulator):
            jax.jit(lambda x, f=simulator: f(jnp.sin(x)) + 1)(np.ones(size)).block_until_ready()
        jax.effects_barrier()


def test_a_member_that_has_failed_is_not_run_and_a_masked_one_is():
    seen = []
    result = mapped(lambda x: seen.append(x) or np.ones(2), np.array([[1, np.nan], [np.nan] * 2]))
    assert len(seen) == 1
    np.testing.assert_array_equal(result, [[1, 1], [np.nan, np.nan]])


def test_outside_a_transformation_it_is_the_function_itself():
    step = jk.external(lambda t0, t1, x, rng: x + rng.normal())
    close(step(0, 1, jnp.ones(2), KEY), jax.jit(step)(0, 1, jnp.ones(2), KEY))
    with pytest.raises(ZeroDivisionError):
        jk.external(lambda x: 1 / 0)(1.0)


def test_an_exception_that_no_call_of_ours_can_show_is_logged(caplog):
    assert np.isnan(jax.jit(jk.external(lambda x: 1 / 0))(1.0))
    assert caplog.records[0].exc_info[0] is ZeroDivisionError


def test_a_derivative_is_refused_with_the_reason():
    with pytest.raises(TypeError, match=r"`sin` has no derivative.*`invert`"):
        jax.grad(jk.external(np.sin))(1.0)


def test_a_model_says_whether_it_holds_one():
    assert is_external(jk.Samples(jk.external(identity), 1.0))
    assert not is_external(jk.Samples(identity, 1.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": 3}, "`function` must be callable"),
        ({"function": abs, "executor": 4}, "`executor` must be like"),
        ({"function": abs, "like": "three"}, "`like` must be an example"),
    ],
)
def test_a_mistake_is_refused_at_once(arguments, message):
    with pytest.raises(TypeError, match=message):
        jk.external(**arguments)
