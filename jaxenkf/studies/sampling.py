"""How a study draws its replicates, as one value that is checked once."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from ..base.checks import check_count
from ..base.faults import doubted
from ..base.parts import is_traced
from ..base.storage import PathLike
from ..base.types import PyTree
from ..numerics.draws import Key, check_key
from ..replicates.outcome import Outcome
from ..replicates.runner import Batch, expected_seconds, run_replicates
from ..replicates.watch import watching
from .saving import Span, open_checkpoint


class Experiment(NamedTuple):
    """What each replicate does: `replicate(*arguments, draws, index)`.

    Attributes:
        kind: The kind of study.
        span: Its first and last time.
        settings: The user's arguments by name, `model` among them, for a checkpoint to name.
    """

    kind: str
    replicate: Callable[..., Outcome]
    arguments: tuple[PyTree, ...]
    span: Span
    settings: dict[str, PyTree]


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Of these, only the count and the key can change a result."""

    replicates: int
    key: Key
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates, 2)
        check_key(self.key)
        Batch(self.replicates, self.chunk_size)

    def run(self, experiment: Experiment) -> tuple[Outcome, tuple[str, ...]]:
        """The outcome, and what its simulators and its kept `"doubts"` have to say of it."""
        kind, replicate, arguments, span, settings = experiment
        folder = open_checkpoint(self.checkpoint, kind, self.key, span, **settings)
        batch = Batch(self.replicates, self.chunk_size, self.progress, folder)
        with watching(settings["model"]) as watch:
            outcome = run_replicates(replicate, arguments, self.key, batch)
            cautions = watch.warnings(outcome)
        doubts = outcome.kept.pop("doubts")
        return outcome, (*cautions, *(() if is_traced(doubts) else doubted(doubts)))

    def seconds(self, experiment: Experiment) -> float:
        """About how long `run` would take. It raises what `run` would raise before compiling."""
        batch = Batch(self.replicates, self.chunk_size)
        return expected_seconds(experiment.replicate, experiment.arguments, self.key, batch)
