"""The Nile's yearly flow as a random walk, and statsmodels' exact filter for any such series."""

import numpy as np
import statsmodels.api as sm

import jaxenkf as jk

_DATA = sm.datasets.nile.load_pandas().data
YEARS, FLOW = _DATA.year.to_numpy(), _DATA.volume.to_numpy()
GAPPY = np.where((YEARS - 1871) % 40 // 10 == 2, np.nan, FLOW)
PRIOR = 1000.0, 1e5


def _still(t, x):
    return 0 * x


def model(walk=1469.1, noise=15099.0, prior=PRIOR):
    observation = jk.Samples(jk.systems.Identity(), noise)
    return jk.Model(jk.SDE(_still, walk), observation, jk.Gaussian([prior[0]], prior[1]))


def variances(model, filter=None):
    return model.dynamics.cov, model.observation.cov


def _level(record, prior):
    level = sm.tsa.UnobservedComponents(record, "llevel")
    level.initialize_known(np.array([prior[0]]), np.array([[prior[1]]]))
    level.loglikelihood_burn = 0
    return level


def exact(record, walk=1469.1, noise=15099.0, prior=PRIOR):
    return _level(record, prior).smooth([noise, walk])


def maximum(record, prior=PRIOR):
    """The walk's and the noise's variances, their standard errors, and the log-likelihood there."""
    found = _level(record, prior).fit(
        method="nm", xtol=1e-8, ftol=1e-10, maxiter=2000, cov_type="approx", disp=False
    )
    return found.params[::-1], found.bse[::-1], found.llf
