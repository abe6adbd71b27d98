"""What is done to the snapshots before they are compressed: weights, scales, gaps, anomalies and trends."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from streampod.context import Context
from streampod.progress import Reporter
from streampod.settings import Settings
from streampod.treatments.scales import chosen_scales
from streampod.treatments.timeline import Timeline
from streampod.treatments.treated import TreatedSeries, reading_bytes
from streampod.treatments.weights import open_weights


def needs_statistics(settings: Settings) -> bool:
    """Whether the options take a first pass over the whole series."""
    return bool(settings.gaps or settings.anomaly or settings.detrend or "std" in settings.scale.values())


def check_options(series: Any, settings: Settings, reporter: Reporter | None = None) -> None:
    """Refuse options that the series cannot serve, without reading a snapshot.

    What does not apply to adaptive trees is refused where those are planned.
    """
    if not getattr(series, "adaptive", False):
        chosen_scales(series, settings)
        Timeline(series, settings)
        open_weights(series, settings, reporter)


def widen_for_filling(series: Any, settings: Settings) -> None:
    """Have the series deliver float64 if means fill its gaps: in float32, a mean of 1e5 would be off by 0.004."""
    if settings.gaps == "mean" and not (settings.anomaly or settings.detrend):
        series.layout = replace(series.layout, dtype="float64")


def treatment_bytes(series: Any, settings: Settings) -> tuple[int, int]:
    """The least memory of the first pass, and what treating adds to the second. This loads the kernel."""
    if not needs_statistics(settings) or getattr(series, "adaptive", False):
        return 0, 0
    from streampod.treatments.gathering import least_bytes

    return least_bytes(series), sum(reading_bytes(series.layout))


def treat(series: Any, settings: Settings, folder: Path, context: Context | None = None) -> Any:
    """The series as it is to be stored. With a `context`, the statistics are gathered into `folder` first."""
    if not needs_statistics(settings):
        return series
    widen_for_filling(series, settings)
    if context:
        from streampod.treatments.gathering import gather

        gather(series, settings, folder, context)
    return TreatedSeries(series, settings, folder)
