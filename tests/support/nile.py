"""The Nile's yearly flow as a random walk, and statsmodels' exact filter for it."""

import numpy as np
import statsmodels.api as sm

import jaxenkf as jk

from .common import identity, still

_DATA = sm.datasets.nile.load_pandas().data
YEARS, FLOW = _DATA.year.to_numpy(), _DATA.volume.to_numpy()
GAPPY = np.where((YEARS - 1871) % 40 // 10 == 2, np.nan, FLOW)


def model(walk=1469.1, noise=15099.0):
    return jk.Model(jk.SDE(still, walk), jk.Samples(identity, noise), jk.Gaussian([1000.0], 1e5))


def exact(record, walk=1469.1, noise=15099.0):
    level = sm.tsa.UnobservedComponents(record, "llevel")
    level.initialize_known(np.array([1000.0]), np.array([[1e5]]))
    level.loglikelihood_burn = 0
    return level.smooth([noise, walk])
