"""One small result of each kind that can be saved. `tests/data` holds them as first released."""

import jaxenkf as jk

from ..support import jobs
from ..support.common import KEY

_MODEL, _FILTER = jk.systems.ornstein_uhlenbeck(), jk.classical(4)
_OPTIONS, _TIMES = {"replicates": 4, "key": KEY}, [0, 0.25, 0.5]
_GRID = {"horizon": 0.5, "steps": [1 / 4, 1 / 8], "reference_step": 1 / 64}

RESULTS = {
    "convergence": lambda: jobs.study(replicates=4),
    "twin": lambda: jk.twin_experiment(_MODEL, _FILTER, _TIMES, **_OPTIONS),
    "size": lambda: jk.ensemble_size_study(_MODEL, _FILTER, _TIMES, members=[4, 8], **_OPTIONS),
    "bounds": lambda: jk.bounds_study(_MODEL, _FILTER, jk.Constants(1, 1, 5), **_GRID, **_OPTIONS),
}
