"""Changes to the whole process, such as a library's settings, that several threads may need at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


class Switch:
    """A change that is undone only when the last thread has done with it.

    `flip` runs at every entry. It changes what is not yet as needed, and puts the way back on the stack that it gets.
    """

    def __init__(self, flip: Callable[[ExitStack], None]) -> None:
        self._flip = flip
        self._lock = threading.RLock()
        self._holders = 0
        self._undo = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the change in force."""
        with self._lock:
            self._holders += 1
        try:
            with self._lock:
                self._flip(self._undo)
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()
