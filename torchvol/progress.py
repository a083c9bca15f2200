"""What long work shows on standard error: a progress bar, or a line."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from torchvol.errors import check_choice

_LONG_SECONDS = 5.0


@contextlib.contextmanager
def explained_if_long(doing: str) -> Iterator[None]:
    """For work that can't report its progress."""
    timer = threading.Timer(_LONG_SECONDS, lambda: print(f"torchvol is {doing}", file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def progress_bar(title: str, total: int, show: bool | None, *, long: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done. `show=None` shows long work on a terminal or notebook."""
    check_choice("progress", show, (None, True, False))
    if show is None:
        show = long and ((sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules)
    if not show:
        yield lambda done: None
        return
    # Rich takes a tenth of a second to import, which a short fit should not pay.
    from rich import console, progress

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
    )
    counts = (progress.MofNCompleteColumn(), progress.TimeElapsedColumn(), progress.TimeRemainingColumn())
    # The bar's own control codes must get past the command line's stream, which spells out any others.
    screen = console.Console(file=getattr(sys.stderr, "rich_proxied_file", None), stderr=True)
    with progress.Progress(*columns, *counts, console=screen, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.advance(task, done)
