"""Where each snapshot lies in time: its season, for `--anomaly`, and its moment, for `--detrend`."""

import math
from bisect import bisect_right
from functools import lru_cache

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.core.calendars import Clock
from streampod.core.series import Survey
from streampod.core.settings import Settings
from streampod.core.wording import option
from streampod.errors import InputError

_DAYS_A_MONTH = 31
_SEASONS = {None: 1, "monthly": 12, "daily": 12 * _DAYS_A_MONTH}
_MEAN_YEAR_OVER = 400


class Timeline:
    """A season is a month, or a day of a month. Without `--anomaly`, all snapshots share one."""

    def __init__(self, series: Survey, settings: Settings) -> None:
        self._inputs, self._anomaly = series.inputs, settings.anomaly
        self.clock = Clock.of(series.layout.attributes.get("time", {}))
        self.season_count = _SEASONS[settings.anomaly]
        if not settings.anomaly:
            return
        try:
            self._origin = self.clock.period("2000")[0]
        except ValueError as error:
            raise InputError(
                f"{series.inputs[0].name}: {option('anomaly', settings.anomaly)} needs dates, but {error}. Give the "
                "times units "
                f'such as "days since 1990-01-01", or use {option("center", True)} to remove just the mean.'
            ) from None
        self._year = (self.clock.period(str(2000 + _MEAN_YEAR_OVER))[0] - self._origin) / _MEAN_YEAR_OVER
        self._day = self.clock.period("2000-01-02")[0] - self._origin
        # A time that was rounded to just before the start of a day or a month belongs to it.
        self._slack = self._day * (0.3 if self.clock.units.lower().startswith(("month", "year")) else 1e-6)
        self._month_starts = lru_cache(maxsize=64)(self._find_month_starts)

    def _find_month_starts(self, year: int) -> list[float]:
        """Of three years, since `year` is an estimate."""
        return [self.clock.period(f"{year - 1 + month // 12}-{month % 12 + 1}")[0] for month in range(36)]

    def seasons(self, index: int, times: Floats) -> Ints:
        """Of the snapshots that input `index` records at `times`."""
        seasons = np.zeros(len(times), np.int64)
        for place, time in enumerate((times + self._slack).tolist() if self._anomaly else []):
            if not abs(time - self._origin) < 1e9 * self._year:
                raise InputError(
                    f"{self._inputs[index].name}: {option('anomaly', self._anomaly)} needs the date of every snapshot, "
                    "and one here has none. Mend its time, or leave it out."
                )
            starts = self._month_starts(2000 + math.floor((time - self._origin) / self._year))
            month = bisect_right(starts, time) - 1
            day = min(int((time - starts[month]) / self._day), _DAYS_A_MONTH - 1)
            seasons[place] = month % 12 if self._anomaly == "monthly" else month % 12 * _DAYS_A_MONTH + day
        return seasons


def season_text(season: int, anomaly: str | None) -> str:
    month, day = divmod(season, _DAYS_A_MONTH)
    return f"month {season + 1}" if anomaly == "monthly" else f"day {day + 1} of month {month + 1}"
