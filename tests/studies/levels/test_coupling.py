"""Each coupled run is the run that `assimilate` makes, and the runs share their noise."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, close, each_analysis, identity, still

pytestmark = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")

UNEVEN = np.cumsum([0, 0.1, 0.05, 0.2, 0.1, 0.15, 0.05, 0.1, 0.1])
RECORD = np.vstack([[0, 0], 0.3 * np.sin(np.arange(16.0)).reshape(8, 2)])
FORCING = {"push": np.cos(np.arange(9.0)), "scale": 1 + np.arange(9.0) / 10}
RUN = {"replicates": 4, "key": KEY}


def forced(t, x, inputs):
    return jnp.sin(x[::-1] + t) - x + inputs["push"]


def scaled(t, x, inputs):
    return inputs["scale"] * jnp.tanh(x)


def members_of(t, ensemble):
    return ensemble


def differences_are(study, column, fine, coarse):
    """Of two stacks `(replicates, outputs, members, d)`, written out from the definitions."""
    fine, coarse = fine[:, 1:], coarse[:, 1:]
    gaps, count = fine.mean(axis=2) - coarse.mean(axis=2), len(fine)
    variance = gaps.var(axis=0, ddof=1).mean()
    squared_mean = np.mean(gaps.mean(axis=0) ** 2) - variance / count
    close(study.difference("mean").mean[column], np.sqrt(max(squared_mean, 0)))
    close(study.difference("variance").mean[column], variance)
    close(study.difference("distance").mean[column], np.sum((fine - coarse) ** 2, axis=3).mean())


def test_merged_rows_are_those_of_a_coarser_record():
    """The modified filter draws nothing after its prior, so every level can be run alone."""
    model = jk.Model(jk.SDE(forced, 0.2), jk.Increments(scaled, 0.5), jk.Gaussian([0.0, 1.0], 0.5))
    filter, path = jk.modified(8), np.cumsum(RECORD, axis=0)
    study = jk.level_study(model, filter, UNEVEN, RECORD, levels=2, inputs=FORCING, **RUN)

    def alone(stride):
        """Padded with empty rows after the end, so that one program serves."""
        rows = np.minimum(np.arange(9) * stride, 8)
        times = UNEVEN[rows] + np.maximum(np.arange(9) * stride - 8, 0) / 100
        inputs = {name: column[rows] for name, column in FORCING.items()}
        record = np.diff(path[rows], axis=0, prepend=0)
        run = jk.assimilate(model, filter, times, record, inputs=inputs, save=members_of, **RUN)
        return run.saved[:, : 8 // stride + 1 : 4 // stride]

    close(study.steps, [0.2, 0.3])
    differences_are(study, 0, alone(1), alone(2))
    differences_are(study, 1, alone(2), alone(4))


@pytest.mark.slow
def test_levels_of_samples_are_runs_with_more_substeps():
    """With no model noise, the levels share all their draws: the prior's and the perturbations."""
    model = jk.Model(
        jk.SDE(forced, max_step=0.08), jk.Samples(scaled, 0.5), jk.Gaussian([0.0, 1.0], 0.5)
    )
    filter, record = jk.classical(8), np.where(np.arange(18).reshape(9, 2) % 5, RECORD, np.nan)
    times = np.arange(9) * 0.15
    study = jk.level_study(model, filter, times, record, levels=1, inputs=FORCING, **RUN)
    fine, coarse = (
        jk.assimilate(
            dataclasses.replace(model, dynamics=jk.SDE(forced, substeps=substeps)),
            filter, times, record, inputs=FORCING, save=members_of, **RUN,
        ).saved
        for substeps in (4, 2)
    )  # fmt: skip
    close(study.steps, [0.15 / 4])
    differences_are(study, 0, fine, coarse)


@pytest.mark.slow_except("Samples")
@pytest.mark.parametrize(
    ("kind", "times", "substeps"),
    [(jk.Samples, UNEVEN, 1), (jk.Increments, UNEVEN, 1), (jk.Increments, np.arange(9.0), 3)],
    ids=["Samples", "Increments", "Increments with substeps"],
)
def test_a_member_keeps_its_brownian_path(kind, times, substeps):
    """With no drift and no data, any step, and either half, adds up the same increments."""
    dynamics = jk.SDE(still, [1.0, 4.0], substeps=substeps)
    model = jk.Model(dynamics, kind(identity, 1.0), jk.Gaussian([0.0, 0.0], 1.0))
    members = [8] if kind is jk.Samples else None
    study = jk.level_study(
        model, jk.classical(4), times, RECORD * np.nan, levels=2, members=members, **RUN
    )
    assert study.spread.min() > 0.1
    assert study.distances.max() < 1e-28
    assert any("rounding floor" in warning for warning in study.warnings)


@pytest.mark.slow
def test_the_finest_level_and_its_records_are_those_of_simulate_and_assimilate():
    model, times = jk.systems.bounded(), np.linspace(0, 1, 9)
    study = jk.level_study(model, jk.classical(8), times, levels=2, **RUN)
    records = jk.simulate(model, times, **RUN).observations
    run = jk.assimilate(model, jk.classical(8), times, records, **RUN)
    close(study.spread[:, 0], run.variance[:, -1].sum(axis=1))
    given = jk.level_study(model, jk.classical(8), times, records, levels=2, **RUN)
    close(given.distances, study.distances)


class Doubled(jk.GainAnalysis):
    """Perturbed observations under a purpose of its own."""

    def innovations(self, evidence, noise):
        errors = noise.normal("mine", evidence.predicted.shape, number=3)
        return evidence.innovation[None] + errors - evidence.predicted


@pytest.mark.slow
@each_analysis([jk.ETKF(), Doubled()])
def test_other_analyses_have_strong_order_one_half_on_increments(analysis):
    """A coupling that is broken gives a slope of 0. These steps bend the line by about 0.1."""
    times = np.linspace(0, 0.5, 65)
    study = jk.level_study(
        jk.systems.bounded(), jk.EnKF(8, analysis), times, levels=3, replicates=512, key=KEY
    )
    rate = study.rate("distance")
    assert abs(rate.slope - 1) < 0.1 + 4 * rate.stderr


@pytest.mark.slow
def test_a_structured_bounded_state_with_memory_gives_the_flat_numbers():
    def study(mean, drift, g, quantity):
        model = jk.Model(
            jk.SDE(drift, 0.3), jk.Samples(g, 0.5), jk.Gaussian(mean, 0.5), bounds=(-0.5, 2.0)
        )
        filter = jk.EnKF(8, jk.DEnKF(), inflation=jk.AdaptiveInflation())
        return jk.level_study(model, filter, UNEVEN, RECORD, levels=2, quantity=quantity, **RUN)

    flat = study([0.0, 1.0], lambda t, x: -(x**3), identity, lambda t, x: x**2)
    masked = study(
        {"u": np.array([[0.0, np.nan], [np.nan, 1.0]])},
        lambda t, x: {"u": -(x["u"] ** 3)},
        lambda t, x: jnp.diag(x["u"]),
        lambda t, x: {"u": x["u"] ** 2},
    )
    assert masked.ok.all()
    close(masked.products, flat.products)
    close(masked.distances, flat.distances)
