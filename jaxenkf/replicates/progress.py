"""The progress bar."""

import sys

from tqdm import tqdm

_PATIENCE = 2.0  # seconds


def progress_bar(total: int, unit: str, progress: bool | None) -> tqdm:
    """With `progress=None`, show it to a person who has been waiting, and never in a log."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _PATIENCE,
        leave=bool(progress),
    )
