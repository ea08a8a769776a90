"""How the stages of a cycle are put together."""

import abc
from typing import Generic, Protocol, TypeVar

from ..base.parts import Part
from ..base.types import PyTree
from ..numerics.ensembles import Members
from .inflation.interface import Inflation
from .stages import Forecast, Row, Step, Weighed


class Stages(Protocol):
    """What one pass needs of the `Cycle`."""

    @property
    def inflation(self) -> Inflation: ...

    def forecast(self, ensemble: Members, row: Row) -> Forecast: ...

    def weigh(self, forecast: Forecast, row: Row) -> Weighed: ...

    def analyse(self, weighed: Weighed, memory: PyTree) -> Step: ...


AnyCycle = TypeVar("AnyCycle", bound=Stages)


class Scheme(Part, Generic[AnyCycle]):
    """The interface of a scheme, which sits above the analysis. Subclass it and write `step`.

    It is handed the `Cycle`, whose `forecast`, `weigh` and `analyse` it may call as often as it
    likes: a row's draws are the same each time.
    """

    def start(self, cycle: AnyCycle, ensemble: Members, row: Row) -> PyTree:
        """The memory before the first row, of which `row` shows the shapes.

        By default it is the inflation's. A scheme that keeps more must keep that too.
        """
        return cycle.inflation.start(ensemble)

    @abc.abstractmethod
    def step(self, cycle: AnyCycle, ensemble: Members, row: Row, memory: PyTree) -> Step:
        """Take the ensemble of the row before to this row's time, and take this row in."""


class OnePass(Scheme):
    """One forecast and one analysis."""

    def step(self, cycle: Stages, ensemble: Members, row: Row, memory: PyTree) -> Step:
        return cycle.analyse(cycle.weigh(cycle.forecast(ensemble, row), row), memory)
