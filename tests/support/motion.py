"""A state that starts at one point, to follow through every call that moves it."""

import numpy as np

import jaxenkf as jk

from .common import KEY, identity


def from_point(dynamics, start=0.0, observation=None, **options):
    observation = observation or jk.Samples(identity, 1.0)
    return jk.Model(dynamics, observation, jk.Gaussian(np.atleast_1d(start), 0.0), **options)


def unobserved(model, times, filter=jk.classical(3), call=jk.assimilate, **options):
    record = np.full((len(times), model.dimension), np.nan)
    return call(model, filter, times, record, key=KEY, **options)


def warns(result, words):
    """It has this warning and no other, and prints it."""
    (sentence,) = result.warnings
    assert words in sentence
    assert words in " ".join(str(result).split())
