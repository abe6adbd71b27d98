"""What is done to the snapshots before they are compressed: weights, scales, gaps, anomalies and trends."""

from pathlib import Path
from typing import Any

from streampod.context import Context
from streampod.settings import Settings


def needs_statistics(settings: Settings) -> bool:
    """Whether the options take a first pass over the whole series."""
    return bool(settings.gaps or settings.anomaly or settings.detrend or "std" in settings.scale.values())


def treat(series: Any, settings: Settings, folder: Path, context: Context | None = None) -> Any:
    """The series as it is to be stored. With a `context`, the statistics are gathered into `folder` first."""
    return series
