import pytest

from streampod.reading import bricks
from streampod.treatments import tiles


@pytest.fixture(params=["one brick", "several"])
def cutting(request, monkeypatch):
    """Bricks and tiles so small that a grid of a thousand points has several."""
    if request.param == "several":
        for axes in (1, 2, 3):
            monkeypatch.setitem(bricks._WHOLE_VALUES, axes, 150 if axes == 1 else 600)
            monkeypatch.setitem(bricks._BRICK_VALUES, axes, 150 if axes == 1 else 600)
        monkeypatch.setattr(tiles, "TILE_VALUES", 400)
