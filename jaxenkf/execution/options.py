"""What is to be run, and the options with which every entry point runs it."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from ..base.checks import check_count
from ..base.storage import PathLike
from ..base.types import AnyArray, PyTree
from ..numerics.draws import Key, check_key
from .blocks import Outcome
from .identity import Probed
from .mapping import Stacked, nothing_stacked

_MOST_CHUNKS = 10**6


class Computation(NamedTuple):
    """What each replicate does: `function(*arguments, draws, index)`.

    Attributes:
        kind: The kind of run or study.
        settings: The user's arguments by name, so that a refusal can say which one differs.
        probed: The model's functions, as the first release's checkpoints identified them.
        stacked: Picks from the arguments the arrays that have an item for each replicate.
    """

    function: Callable[..., Outcome]
    arguments: tuple[PyTree, ...]
    kind: str = "run"
    settings: Mapping[str, PyTree] = {}
    probed: Callable[[], Probed] = dict
    stacked: Stacked = nothing_stacked


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """How a call is to be run. Of these, only the key and `replicates` can change its result.

    Attributes:
        throw: Whether a single run that breaks down raises.
        fewest: How many replicates the call needs. With 0, `replicates=None` is a single run.
    """

    key: Key
    replicates: int | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None
    throw: bool = True
    fewest: int = 0

    def __post_init__(self) -> None:
        check_key(self.key)
        if self.replicates is None and not self.fewest:
            return
        check_count("replicates", self.replicates, max(self.fewest, 1))
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)
        if self.count >= 2**31:
            raise ValueError("`replicates` cannot fit in memory: ask for fewer than 2**31.")
        if self.chunk_size and self.count > _MOST_CHUNKS * self.chunk_size:
            raise ValueError(
                f"A `chunk_size` of {self.chunk_size:,} cuts {self.count:,} replicates into "
                f"more than {_MOST_CHUNKS:,} chunks. Raise it, or leave it out."
            )

    @property
    def count(self) -> int:
        """How many runs there are."""
        return self.replicates or 1

    def check_untraced(self) -> None:
        """For a call inside a JAX transformation."""
        if self.chunk_size or self.progress or self.checkpoint is not None:
            raise ValueError(
                "`chunk_size`, `progress` and `checkpoint` need the host, so they cannot be used "
                "inside jit, vmap or grad. Leave them out, or make this call outside."
            )

    def within(self, name: str) -> "RunOptions":
        """For one of several computations, which has a checkpoint folder of its own."""
        if self.checkpoint is None:
            return self
        return dataclasses.replace(self, checkpoint=Path(self.checkpoint) / name)

    def check_stacked(self, name: str, array: AnyArray | None) -> None:
        if array is not None and array.ndim == 3 and len(array) != self.replicates:
            raise ValueError(
                f"`{name}` has shape {array.shape}, which stacks {len(array)} replicates, but "
                f"`replicates` is {self.replicates}. Pass `replicates={len(array)}`, or only one "
                "of them."
            )
