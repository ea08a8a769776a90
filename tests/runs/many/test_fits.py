"""`Objective` and `tune` on many records."""

import jax
import numpy as np
import optax
import pytest

import jaxenkf as jk

from .problems import BROKEN, FILTER, INPUTS, KEY, RECORDS, TIMES, VALUES, model_at, slope

MODEL = model_at(0.7)


def rate(model, filter):
    return model.dynamics.drift.rate


def _scores(model, records=RECORDS):
    return jk.assimilate(model, FILTER, records, key=KEY).log_likelihood


def test_a_broken_record_makes_the_loss_infinite_and_adds_nothing_to_its_gradient():
    sound, broken = (jk.Objective(MODEL, FILTER, x, where=rate, key=KEY) for x in (RECORDS, BROKEN))
    (name,) = sound.initial
    slopes = -slope(lambda x: _scores(sound.build({name: x})[0]), 0.0) / 3
    loss, gradient = sound.value_and_grad(sound.initial)
    np.testing.assert_allclose([loss, gradient[name]], [-_scores(MODEL).mean(), slopes.sum()], 1e-6)
    for both in (broken.value_and_grad, jax.value_and_grad(broken)):
        loss, gradient = both(broken.initial)
        np.testing.assert_allclose([loss, gradient[name]], [np.inf, slopes[1:].sum()], 1e-6)


@pytest.mark.slow
def test_other_losses_leave_the_padding_out():
    runs = jk.assimilate(MODEL, FILTER, RECORDS, key=KEY)
    truths = [np.ones((len(times), 1)) for times in TIMES]

    def own(run, model, filter):
        return jax.numpy.nanmean(abs(run.mean - 1))

    for loss in (jk.RMSE(truths), own):
        objective = jk.Objective(MODEL, FILTER, RECORDS, where=rate, key=KEY, loss=loss)
        wanted = np.mean([np.abs(run.mean - 1).mean() for run in runs])
        assert objective(objective.initial) == pytest.approx(wanted)


def test_minibatches_reach_the_minimum_of_the_sound_records_and_name_the_others():
    fit = jk.tune(MODEL, FILTER, BROKEN, where=rate, key=KEY, batch_size=1, steps=200)
    assert (
        "left out of the fit. At its start, 1 of 3 records broke down: record 0" in fit.warnings[0]
    )
    grid = [-_scores(model_at(x))[1:].mean() for x in np.geomspace(0.01, 10, 60)]
    assert fit.losses[fit.best] == pytest.approx(-_scores(fit.model)[1:].mean())
    assert fit.losses[fit.best] - min(grid) < (fit.losses[0] - min(grid)) / 10


@pytest.mark.slow
def test_a_fit_cannot_gain_by_breaking_its_worst_record():
    """A record that fits badly breaks down above a rate of 1, and every step raises the rate."""

    class Cliff(type(MODEL.dynamics.drift)):
        def __call__(self, t, x, inputs):
            return jax.numpy.sqrt(inputs - self.rate) - x

    model = jk.Model(jk.SDE(Cliff(np.array(0.7)), 0.3), MODEL.observation, MODEL.prior)
    inputs = [np.ones(3), *(100 * own for own in INPUTS[1:])]
    records = jk.Records(TIMES, [VALUES[0] - 20, *VALUES[1:]], inputs)
    upwards = optax.stateless(lambda slopes, _: jax.tree.map(lambda x: 0.02 + 0 * x, slopes))
    fit = jk.tune(
        model, FILTER, records, where=rate, key=KEY, batch_size=1, optimizer=upwards, steps=40
    )
    assert fit.rejected.any()
    assert 0.7 < fit.model.dynamics.drift.rate < 1


def test_a_fit_refuses_what_cannot_work():
    with pytest.raises(ValueError, match="`batch_size` counts records"):
        jk.tune(MODEL, FILTER, TIMES[0], VALUES[0], where=rate, key=KEY, batch_size=2)
    records = jk.Records(TIMES, VALUES, INPUTS, [MODEL.prior] * 3)
    with pytest.raises(ValueError, match="have `priors` in its place"):
        jk.Objective(MODEL, FILTER, records, where=lambda model, _: model.prior.mean, key=KEY)
