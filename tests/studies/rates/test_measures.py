"""An error of one's own, and the error averaged over time, against a path that is kept whole."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close

pytestmark = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")
GRID = {"horizon": 1.0, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 32, "key": KEY}
MODEL, FILTER = jk.systems.ornstein_uhlenbeck(), jk.classical(4)


def late_bias(t, ensemble, limit):
    return t * jnp.mean(ensemble - limit) - 5


def ramp(t, ensemble, limit):
    return t


def study(measure):
    return jk.convergence_study(MODEL, FILTER, replicates=4, measure=measure, **GRID)


def test_a_function_gives_the_error_under_its_own_name():
    found, path = study(late_bias), jk.coupled_path(MODEL, FILTER, **GRID)
    errors = path.times * np.asarray(path.ensembles - path.limit[None]).mean(axis=(2, 3)) - 5
    close(found.sums[0], errors.T)
    close(found.sup_grid[0], [errors[0, ::8].max(), errors[1, ::4].max()])
    close(found.error("final").mean, found.final.mean(axis=0))
    assert "late_bias" in str(found)
    with pytest.raises(ValueError, match="not positive"):
        found.rate()


def test_the_time_mean_takes_the_times_after_the_burn_in():
    found = study(ramp)
    close(found.error("time_mean", burn_in=0.5).mean, (17 + 32) / 64)
    close(found.error("time_mean", "grid", burn_in=0.5).mean, [7 / 8, 13 / 16])
    close(found.error("time_mean", "grid", burn_in=0.3, until=0.6).mean, [1 / 2, 7 / 16])
    close(found.rate("time_mean", "grid", burn_in=0.5).slope, np.log2(14 / 13))
    assert "after 0.5" in found.plot(kind="time_mean", burn_in=0.5).get_ylabel()
    for options in ({"kind": "final"}, {"kind": "time_mean", "until": 0.5}):
        with pytest.raises(ValueError, match="`burn_in`"):
            found.error(burn_in=0.5, **options)


def test_a_measure_must_give_one_number():
    with pytest.raises(ValueError, match="`measure` must return one number"):
        study(lambda t, ensemble, limit: ensemble - limit)
