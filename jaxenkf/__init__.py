"""Ensemble Kalman filters in JAX. The names below are the public interface."""

from . import plot as _figures  # noqa: F401  registers what each `.plot()` draws
from .base.results import StudyWarning
from .base.storage import DamagedFileError
from .base.version import __version__
from .filters.analyses import (
    EAKF,
    ETKF,
    Analysis,
    DEnKF,
    GainAnalysis,
    PerturbedObs,
    UnperturbedObs,
)
from .filters.assimilation import assimilate
from .filters.cycle import Diagnostics
from .filters.enkf import EnKBF, EnKF, classical, mixed, modified, unperturbed
from .filters.evidence import Evidence, Update
from .filters.gain import kalman_update
from .filters.inflation import RTPP, RTPS
from .filters.localization import GaspariCohn
from .filters.model_noise import DeterministicNoise, SampledNoise
from .filters.results import FilterState, Run, Smoothed
from .filters.smoothing import smooth
from .filters.taper import Taper
from .models import systems
from .models.dynamics import SDE, Transition
from .models.faults import BreakdownError
from .models.linear import Linear
from .models.model import Model
from .models.observations import Increments, Samples
from .models.priors import Ensemble, Gaussian
from .models.simulation import Simulation, simulate
from .models.solvers import RK4, Euler
from .numerics.draws import FullPrecision, Noise
from .studies.bounds import bounds_study
from .studies.bounds_result import BoundsStudy
from .studies.constants import Constants
from .studies.convergence import convergence_study
from .studies.convergence_result import ConvergenceStudy
from .studies.cost import Plan, cheapest_setting
from .studies.ensemble_size import EnsembleSizeStudy, ensemble_size_study
from .studies.estimates import Error, Rate
from .studies.measures import FractionalError, MeanError, SquaredError, WeightedError
from .studies.paths import CoupledPath, coupled_path
from .studies.published import Setup, published_setups
from .studies.saving import load
from .studies.twin import TwinExperiment, twin_experiment
from .tuning.descent import tune
from .tuning.fit import Fit
from .tuning.losses import CRPS, RMSE, NegativeLogLikelihood
from .tuning.objective import Objective

__all__ = [
    "CRPS",
    "EAKF",
    "ETKF",
    "RK4",
    "RMSE",
    "RTPP",
    "RTPS",
    "SDE",
    "Analysis",
    "BoundsStudy",
    "BreakdownError",
    "Constants",
    "ConvergenceStudy",
    "CoupledPath",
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
    "Fit",
    "FractionalError",
    "FullPrecision",
    "GainAnalysis",
    "GaspariCohn",
    "Gaussian",
    "Increments",
    "Linear",
    "MeanError",
    "Model",
    "NegativeLogLikelihood",
    "Noise",
    "Objective",
    "PerturbedObs",
    "Plan",
    "Rate",
    "Run",
    "SampledNoise",
    "Samples",
    "Setup",
    "Simulation",
    "Smoothed",
    "SquaredError",
    "StudyWarning",
    "Taper",
    "Transition",
    "TwinExperiment",
    "UnperturbedObs",
    "Update",
    "WeightedError",
    "__version__",
    "assimilate",
    "bounds_study",
    "cheapest_setting",
    "classical",
    "convergence_study",
    "coupled_path",
    "ensemble_size_study",
    "kalman_update",
    "load",
    "mixed",
    "modified",
    "published_setups",
    "simulate",
    "smooth",
    "systems",
    "tune",
    "twin_experiment",
    "unperturbed",
]
