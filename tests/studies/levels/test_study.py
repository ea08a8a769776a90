"""Level studies against known rates and constants, and what they say of themselves."""

import functools

import jax
import numpy as np
import pytest

import jaxenkf as jk

from ...support.common import KEY, SIGMAS, close, identity, mean_is, same_trees, slope_is
from ...support.figures import warnings_on
from .two_problems import LINEAR, PROBLEMS, TIMES, WELLS, Drift

pytestmark = pytest.mark.heavy
quiet = pytest.mark.filterwarnings("ignore::jaxenkf.StudyWarning")
ROUNDED = 0.05  # the share by which a constant of two digits, or a fitted power law, may be off


def study_of(known, substeps=8, record=None, **options):
    options = {"levels": 3, "replicates": 256, "key": KEY} | options
    record = known.record if record is None else record
    return jk.level_study(known.model(substeps), jk.classical(32), TIMES, record, **options)


def agrees(error, expected, allowance=ROUNDED):
    assert np.all(abs(error.mean - expected) <= SIGMAS * error.stderr + allowance * expected), error


def test_samples_have_weak_order_one_and_a_variance_of_order_two():
    study = study_of(LINEAR)
    substeps = 1 / study.steps
    close(substeps, [64, 32, 16])
    agrees(study.difference("mean"), LINEAR.step_bias / substeps)
    agrees(study.difference("variance"), 0.046 * substeps**-2.05 * 32**-1.04, 2 * ROUNDED)
    for of, order in (("mean", 1), ("variance", 2), ("distance", 2)):
        slope_is(study.rate(of), order, 0.05)  # the next order, at a step of 1/16
    assert study.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "constant", "power"), [("linear", 0.12, -2.03), ("wells", 0.26, -2.07)]
)
def test_an_ensemble_differs_from_its_halves_by_its_own_bias(name, constant, power):
    known = PROBLEMS[name]
    study = study_of(known, levels=0, members=[32, 64], replicates=1024)
    sizes = np.array([64.0, 32.0])
    agrees(study.difference("mean", "members"), known.size_bias / sizes, 2 * ROUNDED)
    agrees(study.difference("variance", "members"), constant * sizes**power, 2 * ROUNDED)
    for of, order in (("mean", -1), ("variance", -2), ("distance", -1)):
        slope_is(study.rate(of, "members"), order, 0.15)  # the next order, with halves of 16
    assert study.plot().get_xlabel() == "members"


@pytest.mark.slow
@quiet
def test_the_papers_filters_have_their_strong_rates():
    study = functools.partial(
        jk.level_study, times=np.linspace(0, 1, 513), levels=5, replicates=1024, key=KEY
    )
    classical = study(jk.systems.bounded(), jk.classical(8))
    agrees(classical.difference("distance"), np.array([151, 298, 568, 1130, 2220]) * 1e-5)
    slope_is(classical.rate("distance"), 0.97, 0.02)
    slope_is(study(jk.systems.bounded(), jk.modified(8)).rate("distance"), 1.04, 0.02)
    linear_g = jk.systems.bounded(jk.systems.Identity())
    slope_is(study(linear_g, jk.modified(8)).rate("distance"), 2.03, 0.02)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("filter", "mean", "high"), [(jk.classical(6), 1.7705, 6.085), (jk.mixed(6), 2.2847, 3.686)],
    ids=["classical", "mixed"],
)  # fmt: skip
def test_six_members_have_the_stationary_variance_of_bishop_and_del_moral(filter, mean, high):
    """The finer of two levels errs by about as much as it differs from the coarser."""
    model = jk.systems.linear([[1.0]], cov=1.0, observation_cov=1.0)
    study = jk.level_study(
        model, filter, np.linspace(0, 5, 641), levels=2, replicates=4096, key=KEY
    )
    fine, coarse = study.spread.T
    mean_is(2 * fine - coarse, mean)
    mean_is(fine > high, 0.01, abs(np.mean(fine > high) - np.mean(coarse > high)))


@pytest.mark.slow
@quiet
def test_the_intervals_cover():
    options, runs = {"substeps": 2, "members": [32, 64]}, 150
    views = [
        (of, along) for of in ("mean", "variance", "distance") for along in ("step", "members")
    ]
    truth = study_of(WELLS, replicates=2**14, **options)
    slopes = [truth.rate(*view).slope for view in views]
    covered = np.zeros(len(views))
    for seed in range(1, runs + 1):
        study = study_of(WELLS, replicates=128, key=jax.random.key(seed), **options)
        rates = [study.rate(*view) for view in views]
        covered += [r.low <= slope <= r.high for r, slope in zip(rates, slopes, strict=True)]
    assert np.all(covered / runs >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs))
    assert covered.mean() < 0.99 * runs


@quiet
def test_chunks_and_a_checkpoint_change_nothing(tmp_path):
    whole = study_of(WELLS, replicates=80)
    study_of(WELLS, replicates=48, chunk_size=7, checkpoint=tmp_path)
    same_trees(study_of(WELLS, replicates=80, checkpoint=tmp_path), whole)
    with pytest.raises(ValueError, match="`observations`"):
        study_of(WELLS, record=LINEAR.record, checkpoint=tmp_path)


def test_it_prints_plots_saves_and_loads(tmp_path):
    study = study_of(LINEAR)
    study.save(tmp_path / "study.npz")
    loaded = jk.load(tmp_path / "study.npz")
    assert isinstance(loaded, jk.LevelStudy)
    assert str(loaded) == str(study)
    assert study.rate("mean").cell() in str(study)
    ax = study.plot(of="variance")
    close(ax.containers[0].lines[0].get_ydata(), study.difference("variance").mean)
    assert len(study.plot().containers) == 3
    with pytest.raises(ValueError, match=r"`along`.*`members`"):
        study.rate("mean", "members")
    with pytest.raises(ValueError, match="`of`"):
        study.difference("bias")


def test_a_mean_that_is_zero_by_symmetry_is_said_to_be_lost():
    with pytest.warns(jk.StudyWarning, match="lost in its sampling error") as said:
        study = study_of(LINEAR, record=0 * LINEAR.record)
    assert len(said) == 1
    error = study.difference("mean")
    assert np.all(error.mean < 2 * error.stderr)
    assert "lost in its sampling error" in " ".join(warnings_on(study.plot()).split())


@quiet
def test_samples_that_diverge_are_counted():
    """Euler's step multiplies by 1 − rate × step, which overflows on the coarsest level only."""
    stiff = LINEAR._replace(drift=Drift(np.array(0.0), np.array(250.0)))
    study = study_of(stiff, 64, np.nan * LINEAR.record, replicates=32)
    assert study.difference("mean").diverged.tolist() == [0, 0, 32]
    assert any("some diverged: 32 at step" in warning for warning in study.warnings)
    with pytest.raises(ValueError, match="every replicate diverged"):
        study.rate("variance")


@pytest.mark.slow
@quiet
def test_chaos_breaks_the_coupling_unless_all_is_observed():
    lorenz, times = jk.systems.lorenz63(), np.arange(41) * 0.25
    dynamics = jk.SDE(lorenz.dynamics.drift, 2.0, substeps=64)
    model = jk.Model(dynamics, jk.Samples(identity, 2.0), lorenz.prior)
    record = np.asarray(jk.simulate(model, times, key=KEY).observations)
    study = functools.partial(
        jk.level_study, model, jk.classical(32), times, levels=1, replicates=128, key=KEY
    )
    held, broken = study(record), study(record * np.array([[1, np.nan, np.nan]]))
    assert not any("coupling" in warning for warning in held.warnings)
    assert any("coupling is broken" in warning for warning in broken.warnings)
