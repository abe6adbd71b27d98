"""Which inputs of a series are opened to see whether they link to other files. Opening all would take too long."""

from collections.abc import Sequence

_SMALL_BYTES = 16 << 10  # a file that holds only links is no larger


class LinkSurvey:
    """The links of the inputs that were opened anyway, and what those suggest about the others."""

    def __init__(self, count: int) -> None:
        self._is_seen = bytearray(count)
        self._states: dict[int, Sequence[str]] = {}

    def record(self, number: int, states: Sequence[str]) -> None:
        """Keep the states of the files that an input links to. Most have none."""
        self._is_seen[number] = True
        if states:
            self._states[number] = states

    def should_open(self, number: int, looks_like_link: bool) -> bool:
        """Whether that input may have links that are not recorded yet."""
        return not self._is_seen[number] and (looks_like_link or bool(self._states))

    def states(self, number: int) -> Sequence[str]:
        """What was recorded for that input."""
        return self._states.get(number, ())


def looks_like_link(size: int, usual_size: int) -> bool:
    """Whether a file may be too small to hold its values, where one of `usual_size` bytes holds its own."""
    return size != usual_size and (2 * size < usual_size or size < _SMALL_BYTES)
