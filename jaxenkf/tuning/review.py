"""What is doubtful in a fit. The costly parts are worked out when they are first asked for."""

import functools
from collections.abc import Callable

from ..runs.results import Run
from .search.ending import Ending
from .search.surface import Surface
from .search.uncertainty import Errors, errors_at

_CHEAP = 8  # numbers, whose Hessian costs less than the fit did


class Review:
    """`run` is `assimilate` with the fitted model and filter, so that both give one verdict."""

    def __init__(self, surface: Surface, ending: Ending, run: Callable[[], Run]) -> None:
        self._surface, self._ending, self._run = surface, ending, run

    def prepare(self) -> None:
        """Work out now what is cheap."""
        few = self._surface.of_model.sum() <= _CHEAP
        if self._ending.survey is not None or (few and self._ending.shortfall is None):
            _ = self.errors

    @functools.cached_property
    def errors(self) -> Errors:
        return errors_at(self._surface, self._ending)

    @property
    def known(self) -> Errors:
        """The errors, if they have been worked out."""
        return vars(self).get("errors", Errors({}))

    @functools.cached_property
    def _of_run(self) -> tuple[str, ...]:
        return self._run().warnings

    @property
    def warnings(self) -> tuple[str, ...]:
        shortfall = self._ending.shortfall
        return (*([shortfall] if shortfall else []), *self.known.warnings, *self._of_run)
