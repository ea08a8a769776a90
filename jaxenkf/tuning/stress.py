"""Noise added to a record unknown to the filter, so that a fit keeps a margin."""

import jax.numpy as jnp

from ..base.types import AnyArray
from ..filters.setting import Setting
from ..filters.stages import Row
from ..models.calling.schedules import Schedule
from ..numerics.covariance import apply, whitening
from ..numerics.draws import Draws
from ..records.layout import Layout


class Stress:
    """Its covariance is `share` times the observation's, as that was before the fit."""

    def __init__(self, setting: Setting, size: int, share: AnyArray) -> None:
        self._observation = observation = setting.model.observation.lined_up(setting.context.names)
        self._share, self._is_continuous = share, setting.model.is_continuous
        self._noise = Schedule(
            observation.cov_name, observation.cov, Layout.flat(size), whitening, setting.context
        )

    def add(self, row: Row, draws: Draws) -> Row:
        interval, present = row.interval, ~jnp.isnan(row.values)
        if self._noise.varies:  # it may be anything where no value goes with it
            root = whitening(self._noise.cov(interval.end, interval.inputs), present).root
        else:
            root = self._noise(interval.end).root
        normals = draws.at(row.number).stream("stress").normal((1, len(present)))
        errors = jnp.sqrt(self._share * self._observation.exposure(interval)) * apply(root, normals)
        if self._is_continuous:
            present &= row.number != 0
        return row._replace(values=row.values + jnp.where(present, errors[0], 0))
