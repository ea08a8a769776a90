"""What the experiments share: their size, their key, and where their studies are saved."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from ...base.results import Report
from ...filters.enkf import EnKF
from ...models import systems
from ...models.dynamics.sde import SDE
from ...models.model import Model
from ...numerics.draws import Key
from ...records.files.stored import Stored
from ...studies.rates.constants import Constants
from ...studies.rates.convergence import convergence_study
from ...studies.rates.convergence_result import ConvergenceStudy, Kind, On

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

Study = TypeVar("Study", bound=Stored)
Options: TypeAlias = dict[str, object]

MEMBERS = 8
STEPS = tuple(2.0**-n for n in range(4, 10))
BOUNDED = systems.bounded()


def bounded_constants() -> Constants:
    """Of `tanh(A x)` and `tanh(x)` in two dimensions."""
    drift = cast(systems.Tanh, cast(SDE, BOUNDED.dynamics).drift)
    return Constants(float(np.linalg.norm(drift.matrix, 2)), 1.0, 2**0.5)


class Finding(NamedTuple):
    report: Report
    figure: "Figure | SubFigure"


@dataclasses.dataclass
class Bench:
    replicates: int
    key: Key
    folder: Path
    checkpoint: Path | None
    warnings: list[str] = dataclasses.field(default_factory=list)
    finished: dict[str, Stored] = dataclasses.field(default_factory=dict)

    def run(
        self, name: str, study: Callable[..., Study], *arguments: object, **options: object
    ) -> Study:
        """Run any kind of study, save it under `name`, and note its warnings.

        A name stands for one study, which runs once however many experiments ask for it.
        """
        if name not in self.finished:
            checkpoint = self.checkpoint and self.checkpoint / name
            options = {"replicates": self.replicates, "checkpoint": checkpoint} | options
            self.save(name, study(*arguments, key=self.key, **options))
        result = self.finished[name]
        self.warnings += [f"Warning ({name}): {text}" for text in getattr(result, "warnings", ())]
        return cast(Study, result)

    def save(self, name: str, result: Stored) -> None:
        result.save(self.folder / f"{name}.npz")
        self.finished[name] = result

    def rates(
        self,
        name: str,
        filter: EnKF,
        model: Model = BOUNDED,
        /,
        steps: Iterable[float] = STEPS,
        **options: object,
    ) -> ConvergenceStudy:
        return self.run(name, convergence_study, model, filter, **grid(steps, **options))


def grid(steps: Iterable[float] = STEPS, **options: object) -> Options:
    steps = list(steps)
    return {"horizon": 1.0, "steps": steps, "reference_step": min(steps) / 16} | options


def slope(
    study: ConvergenceStudy, kind: Kind = "sup_of_mean", on: On = "all", until: float | None = None
) -> str:
    try:
        return study.rate(kind, on, until=until).cell()
    except ValueError:  # every replicate diverged at some step
        return "none"


def listed(values: Iterable[float], style: str = ".3g") -> str:
    return ", ".join(format(value, style) for value in values)
