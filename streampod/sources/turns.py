"""A lock that many threads may share, or one may have alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Turns:
    """A thread that waits to be alone goes before those that come later. Neither kind of turn may be nested."""

    def __init__(self) -> None:
        self._entrance = threading.Lock()
        self._left = threading.Condition()
        self._sharing = 0

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Run the block beside other shared ones."""
        with self._entrance, self._left:
            self._sharing += 1
        try:
            yield
        finally:
            with self._left:
                self._sharing -= 1
                self._left.notify()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Run the block once all others have ended, and keep them out meanwhile."""
        with self._entrance:
            with self._left:
                self._left.wait_for(lambda: not self._sharing)
            yield
