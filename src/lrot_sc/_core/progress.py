"""Progress bars for a terminal or a notebook."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from lrot_sc._core.settings import settings

# Called at every step that a solver records, so that a bar moves while one pair is solved.
on_step: ContextVar[Callable[[], object]] = ContextVar("on_step", default=lambda: None)


@contextmanager
def progress_bar(total: int, unit: str) -> Iterator[Any]:
    """Yield a tqdm bar whose clock also moves with the solver's steps."""
    with _bar(total=total, unit=unit, smoothing=0, disable=not (settings.progress and total)) as bar:
        token = on_step.set(lambda: bar.update(0))
        try:
            yield bar
        finally:
            on_step.reset(token)


@contextmanager
def running_clock(work: str, *, every: float = 1.0) -> Iterator[None]:
    """Show what is being done and for how long, once work that has no steps to count has taken a while."""
    if not settings.progress:
        yield
        return
    has_ended = threading.Event()

    def show() -> None:
        if has_ended.wait(2 * every):
            return
        with _bar(desc=work, bar_format="{desc}: {elapsed}", mininterval=0, leave=False) as bar:
            while not has_ended.wait(every):
                bar.update(0)

    clock = threading.Thread(target=show, daemon=True)
    clock.start()
    try:
        yield
    finally:
        has_ended.set()
        clock.join()


def _bar(**options: Any) -> Any:
    # Without ipywidgets the notebook bar cannot be drawn, but the text one can.
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    return tqdm(miniters=0, **options)
