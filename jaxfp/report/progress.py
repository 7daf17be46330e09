"""A progress bar for long work in a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(
    wanted: bool | None, unit: str, total: int | None = None
) -> Iterator[Callable[[], Any]]:
    """Gives a function that counts one unit. By default the bar waits for the work to be long."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc="Fitting", unit=f" {unit}", delay=0 if wanted else 1.5, leave=False
    ) as bar:
        yield bar.update
