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
    if not _is_shown(wanted):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc="Fitting", unit=f" {unit}", delay=0 if wanted else 1.5, leave=False
    ) as bar:
        yield bar.update


@contextmanager
def status_line(wanted: bool | None, verb: str) -> Iterator[Callable[[str], Any]]:
    """Gives a function that counts one step and names it, for work of unknown length."""
    if not _is_shown(wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = f"{verb} {{n}} [{{elapsed}}]: {{desc}}"
    with tqdm(bar_format=layout, leave=False, mininterval=0, miniters=1) as bar:
        yield lambda name: (bar.set_description_str(name, refresh=False), bar.update())


def _is_shown(wanted: bool | None) -> bool:
    return sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
