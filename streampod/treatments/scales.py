from typing import Any


def field_scales(series: Any, settings: Any, weights: Any, context: Any) -> list[float]:
    return [float(settings.scale.get(name, settings.scale.get("*", 1.0))) for name in series.layout.fields]
