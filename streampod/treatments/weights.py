from typing import Any


def open_weights(series: Any, settings: Any, reporter: Any) -> Any:
    return None
