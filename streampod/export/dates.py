"""Times such as "days since 1850-01-01" as dates, in the input's own calendar."""

import numpy as np

from streampod.core.calendars import Clock
from streampod.export.spec import LabelledArray

_LAST_YEAR = 9999


def _months(time: LabelledArray) -> tuple[int, np.ndarray, float] | None:
    """The first year, the times at which its and all later months begin, and the length of a day."""
    clock = Clock.of(time.attributes)
    try:
        start, end = clock.period("2000-01-01")
        mean_year = (clock.period("2400")[0] - start) / 400
        first = int(np.floor(2000 + (time.values.min() - start) / mean_year)) - 1
        last = int(2000 + (time.values.max() - start) / mean_year) + 2
        if first < -1 or last > _LAST_YEAR + 2:
            return None
        starts = [clock.period(f"{year}-{month}")[0] for year in range(first, last) for month in range(1, 13)]
    except (ValueError, OverflowError):
        return None
    return first, np.array(starts), end - start


def date_texts(time: LabelledArray) -> np.ndarray | None:
    """ISO dates, with the time of day unless all are at midnight. None where the times are no dates."""
    if (found := _months(time)) is None:
        return None
    first, starts, day = found
    times = time.values + day / 86400 / 2  # to the nearest second
    months = np.searchsorted(starts, times, side="right") - 1
    days, seconds = np.divmod(((times - starts[months]) / day * 86400).astype(np.int64), 86400)
    texts = (
        f"{first + month // 12:04}-{month % 12 + 1:02}-{number + 1:02}"
        f"T{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
        for month, number, second in zip(months, days, seconds, strict=True)
    )
    return np.fromiter(texts, "U19" if seconds.any() else "U10", len(months))


def decimal_years(time: LabelledArray) -> np.ndarray | None:
    if (found := _months(time)) is None:
        return None
    first, starts, _ = found
    years = starts[::12]
    return np.interp(
        time.values, np.append(years, starts[-1]), first + np.append(np.arange(len(years)), len(years) - 1 / 12)
    )
