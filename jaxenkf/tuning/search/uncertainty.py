"""The standard errors of a model's fitted leaves."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from ...replicates.compilation import run_once
from ..losses import NegativeLogLikelihood
from ..passes import Task
from ..selection import Offsets
from .curvature import Survey, survey_rough, survey_smooth
from .ending import Ending
from .surface import Point, Surface, Trail

_MOST = 1024  # numbers


class Errors(NamedTuple):
    stderr: Offsets
    warnings: tuple[str, ...] = ()


def _changes(task: Task, offsets: Offsets, directions: Offsets) -> Offsets:
    return jax.vmap(lambda x: jax.jvp(task.values, (offsets,), (x,))[1])(directions)


def _stderr(surface: Surface, survey: Survey) -> Offsets:
    """By the delta method. The loss is a mean over records, and the likelihood their sum."""
    objective, position = surface.objective, survey.point.position
    units = jax.tree.map(lambda *x: np.stack(x), *map(surface.offsets, np.eye(len(position))))
    changes = run_once(_changes, objective.task, surface.offsets(position), units)
    stderr, values = {}, surface.values(position)
    for leaf in objective.leaves:
        slopes = np.asarray(changes[leaf.name], float)
        if not leaf.is_models or slopes[0].size > Trail.LARGEST_LEAF:
            continue
        variance = np.sum(slopes * np.tensordot(survey.inverse, slopes, 1), axis=0)
        error = np.sqrt(np.abs(variance) / objective.task.records)
        error = np.where(np.isfinite(values[leaf.name]), error, np.nan)
        error = np.where((slopes[survey.unidentified] != 0).any(axis=0), np.inf, error)
        stderr[leaf.name] = np.where((slopes[survey.on_boundary] != 0).any(axis=0), np.nan, error)
    return {name: error[()] for name, error in stderr.items()}


def _doubts(surface: Surface, survey: Survey) -> tuple[str, ...]:
    sentences = (
        f"{surface.names(survey.on_boundary)} lies on the boundary of its range, or nearer to it "
        "than the record can tell. It has no standard error there, and those of the others hold it "
        "fixed. Set it to that value and leave it out of `where`, or use more data.",
        f"{surface.names(survey.unidentified)} is not identified: the loss is flat along it, alone "
        "or together with other leaves. Its fitted value is arbitrary, and its standard error "
        "infinite. Leave one such leaf out of `where`, or observe more.",
        "The standard errors are NaN, since the filter breaks down close to the fit. Add "
        "inflation or members, and fit again.",
    )
    found = survey.on_boundary.any(), survey.unidentified.any(), np.isnan(survey.inverse).any()
    return tuple(itertools.compress(sentences, found))


def _survey(surface: Surface, point: Point) -> Survey:
    if surface.objective.stress:
        return survey_rough(surface, point)
    exact = surface.exactly_at(point.position)
    return (
        survey_rough(surface, point) if surface.is_rough(exact) else survey_smooth(surface, exact)
    )


def errors_at(surface: Surface, ending: Ending) -> Errors:
    """Only a likelihood gives standard errors, but any loss may have been seen to be flat."""
    is_likelihood = isinstance(surface.objective.loss, NegativeLogLikelihood)
    if not (is_likelihood and 0 < surface.of_model.sum() <= _MOST):
        return Errors({}, () if ending.survey is None else _doubts(surface, ending.survey))
    survey = ending.survey or _survey(surface, ending.point)
    return Errors(_stderr(surface, survey), _doubts(surface, survey))
