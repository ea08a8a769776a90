"""Ensemble Kalman filters in JAX. The names below are the public interface."""

from . import compat as _compat  # noqa: F401  adds the members that only old programs use
from . import plot as _figures  # noqa: F401  registers what each `.plot()` draws
from .base.faults import BreakdownError
from .base.results import StudyWarning
from .base.storage import DamagedFileError
from .base.version import __version__
from .filters.analyses.evidence import Evidence, Update
from .filters.analyses.gain import kalman_update
from .filters.analyses.kinds import (
    EAKF,
    ETKF,
    Analysis,
    DEnKF,
    GainAnalysis,
    PerturbedObs,
    UnperturbedObs,
)
from .filters.cycle import Cycle
from .filters.enkf import EnKBF, EnKF, classical, mixed, modified, unperturbed
from .filters.inflation.adaptive import AdaptiveInflation
from .filters.inflation.additive import Additive
from .filters.inflation.finite_size import FiniteSize
from .filters.inflation.interface import Inflation
from .filters.inflation.relaxation import RTPP, RTPS
from .filters.iterative.ienks import IEnKS
from .filters.localization.gaspari_cohn import GaspariCohn
from .filters.localization.sphere import on_sphere
from .filters.localization.taper import Taper
from .filters.model_noise import DeterministicNoise, SampledNoise
from .filters.schemes import Scheme
from .filters.stages import Diagnostics, Forecast, Row, Step, Weighed
from .models import systems
from .models.dynamics.sde import SDE
from .models.dynamics.solvers import RK4, Euler
from .models.dynamics.transition import Transition
from .models.linear import Linear
from .models.model import Model
from .models.observations import Increments, Samples
from .models.outside.simulator import external
from .models.priors import Ensemble, Gaussian
from .numerics.draws import FullPrecision, Noise
from .records.files.stored import load
from .records.tables.reports import Reports, record_from_table
from .replicates.compilation import clear_caches
from .runs.analysing.analyse import analyse
from .runs.analysing.result import Analysed
from .runs.assimilation import assimilate
from .runs.forecasting import Outlook, forecast
from .runs.inversion.inverting import invert
from .runs.inversion.methods import EKI, ESMDA
from .runs.inversion.result import Inversion
from .runs.inversion.sampler import EKS
from .runs.results import Run, Smoothed
from .runs.simulation import simulate
from .runs.simulation_result import Simulation
from .runs.smoothing import smooth
from .runs.state import FilterState
from .studies.bounds.result import BoundsStudy
from .studies.bounds.study import bounds_study
from .studies.estimates import Error, Rate
from .studies.levels.multilevel.estimator import mean_field
from .studies.levels.multilevel.result import MeanField
from .studies.levels.study import level_study
from .studies.levels.study_result import LevelStudy
from .studies.rates.constants import Constants
from .studies.rates.convergence import convergence_study
from .studies.rates.convergence_result import ConvergenceStudy
from .studies.rates.cost import Plan, cheapest_setting
from .studies.rates.ensemble_size import EnsembleSizeStudy, ensemble_size_study
from .studies.rates.measures import FractionalError, MeanError, SquaredError, WeightedError
from .studies.rates.paths import CoupledPath, coupled_path
from .studies.twins.experiment import TwinExperiment, twin_experiment
from .studies.twins.published import Setup, published_setups
from .tuning.descent import tune
from .tuning.fit import Fit
from .tuning.losses import CRPS, RMSE, NegativeLogLikelihood
from .tuning.objective import Objective

__all__ = [
    "CRPS",
    "EAKF",
    "EKI",
    "EKS",
    "ESMDA",
    "ETKF",
    "RK4",
    "RMSE",
    "RTPP",
    "RTPS",
    "SDE",
    "AdaptiveInflation",
    "Additive",
    "Analysed",
    "Analysis",
    "BoundsStudy",
    "BreakdownError",
    "Constants",
    "ConvergenceStudy",
    "CoupledPath",
    "Cycle",
    "DEnKF",
    "DamagedFileError",
    "DeterministicNoise",
    "Diagnostics",
    "EnKBF",
    "EnKF",
    "Ensemble",
    "EnsembleSizeStudy",
    "Error",
    "Euler",
    "Evidence",
    "FilterState",
    "FiniteSize",
    "Fit",
    "Forecast",
    "FractionalError",
    "FullPrecision",
    "GainAnalysis",
    "GaspariCohn",
    "Gaussian",
    "IEnKS",
    "Increments",
    "Inflation",
    "Inversion",
    "LevelStudy",
    "Linear",
    "MeanError",
    "MeanField",
    "Model",
    "NegativeLogLikelihood",
    "Noise",
    "Objective",
    "Outlook",
    "PerturbedObs",
    "Plan",
    "Rate",
    "Reports",
    "Row",
    "Run",
    "SampledNoise",
    "Samples",
    "Scheme",
    "Setup",
    "Simulation",
    "Smoothed",
    "SquaredError",
    "Step",
    "StudyWarning",
    "Taper",
    "Transition",
    "TwinExperiment",
    "UnperturbedObs",
    "Update",
    "Weighed",
    "WeightedError",
    "__version__",
    "analyse",
    "assimilate",
    "bounds_study",
    "cheapest_setting",
    "classical",
    "clear_caches",
    "convergence_study",
    "coupled_path",
    "ensemble_size_study",
    "external",
    "forecast",
    "invert",
    "kalman_update",
    "level_study",
    "load",
    "mean_field",
    "mixed",
    "modified",
    "on_sphere",
    "published_setups",
    "record_from_table",
    "simulate",
    "smooth",
    "systems",
    "tune",
    "twin_experiment",
    "unperturbed",
]
