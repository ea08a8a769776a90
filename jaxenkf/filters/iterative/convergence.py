"""What a run says of the rows where its iterations did not settle."""

from collections.abc import Iterator

import numpy as np

from ...base.faults import share
from ...base.types import AnyArray
from ..stages import Notes

_FAR = 0.1  # standard deviations; a last step below this changes no conclusion
_USUAL_SHARE = 0.2  # of rows: with chaos, a few do not settle in any run


def unconverged(notes: Notes, ok: AnyArray) -> Iterator[str]:
    if "last_step" not in notes:
        return
    far = (np.asarray(notes["last_step"]) > _FAR) & ~np.asarray(notes["converged"])
    analysed = np.maximum(1, np.count_nonzero(notes["last_step"], axis=-1))
    is_many = (far.sum(axis=-1) > _USUAL_SHARE * analysed) & ok
    if count := np.count_nonzero(is_many):
        rows = np.flatnonzero(far[is_many].reshape(count, -1)[0])
        listed = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
        yield (
            f"The iterations did not converge in {len(rows):,} of {far.shape[-1]:,} rows "
            f"({listed}). A run's `converged` marks every row. Raise `iterations`, or shorten the "
            f"`lag`.{share(count, np.size(is_many))}"
        )
