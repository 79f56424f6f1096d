"""A progress bar for a terminal or a notebook."""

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
    # Without ipywidgets the notebook bar cannot be drawn, but the text one can.
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    with tqdm(total=total, unit=unit, miniters=0, smoothing=0, disable=not (settings.progress and total)) as bar:
        token = on_step.set(lambda: bar.update(0))
        try:
            yield bar
        finally:
            on_step.reset(token)
