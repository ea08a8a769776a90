"""What the experiments share: their size, their key, and where their studies are saved."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.results import Report
from ...filters.enkf import EnKF
from ...models import systems
from ...models.model import Model
from ...numerics.draws import Key
from ...studies.rates.constants import Constants
from ...studies.rates.convergence import convergence_study
from ...studies.rates.convergence_result import ConvergenceStudy, Kind, On

MEMBERS = 8
STEPS = tuple(2.0**-n for n in range(4, 10))
BOUNDED = systems.bounded()


def bounded_constants() -> Constants:
    """Of `tanh(A x)` and `tanh(x)` in two dimensions."""
    drift: Any = BOUNDED.dynamics
    return Constants(float(np.linalg.norm(drift.drift.matrix, 2)), 1.0, 2**0.5)


class Finding(NamedTuple):
    report: Report
    figure: Any


@dataclasses.dataclass
class Bench:
    replicates: int
    key: Key
    folder: Path
    checkpoint: Path | None
    warnings: list[str] = dataclasses.field(default_factory=list)

    def run(self, name: str, study: Any, *arguments: Any, **options: Any) -> Any:
        """Run any kind of study, save it under `name`, and note its warnings."""
        checkpoint = self.checkpoint and self.checkpoint / name
        options = {"replicates": self.replicates, "checkpoint": checkpoint} | options
        result = study(*arguments, key=self.key, **options)
        result.save(self.folder / f"{name}.npz")
        self.warnings += [f"Warning ({name}): {message}" for message in result.warnings]
        return result

    def rates(
        self, name: str, filter: EnKF, model: Model = BOUNDED, /, **options: Any
    ) -> ConvergenceStudy:
        return self.run(name, convergence_study, model, filter, **grid(**options))


def grid(steps: Sequence[float] = STEPS, **options: Any) -> dict[str, Any]:
    return {"horizon": 1.0, "steps": steps, "reference_step": min(steps) / 16} | options


def slope(
    study: ConvergenceStudy, kind: Kind = "sup_of_mean", on: On = "all", **options: Any
) -> str:
    try:
        return study.rate(kind, on, **options).cell()
    except ValueError:  # every replicate diverged at some step
        return "none"


def listed(values: Any, style: str = ".3g") -> str:
    return ", ".join(format(value, style) for value in values)
