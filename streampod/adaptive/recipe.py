"""What is fixed for all snapshots of a store, and reading them accordingly."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from streampod.adaptive.coarsening import Threshold
from streampod.adaptive.dense import fit_blocks, read_dense
from streampod.adaptive.geometry import DEEPEST_LEVEL, Geometry
from streampod.adaptive.grid import Grid
from streampod.adaptive.piles import Workspace
from streampod.adaptive.series import AdaptiveSeries, Snapshot
from streampod.adaptive.tree import Tree
from streampod.adaptive.wabbit import block_text
from streampod.errors import InputError
from streampod.settings import Settings, flag

DEFAULT_WAVELET = "cdf44"
_NEEDING_POINTS = ("weights", "mask", "gaps", "anomaly", "detrend")


@dataclass(frozen=True, slots=True, kw_only=True)
class Recipe:
    """A stored field is `scale * input - offset`. The sequences have an entry for each field."""

    geometry: Geometry
    dense_level: int | None  # of the leaves that tile dense input
    symmetric: list[bool]  # WABBIT's mirror flags, by axis; only passed on
    derives: bool
    scales: list[float]
    offsets: list[float]
    fluctuations: list[float] | None  # when centring: the norms that the tolerance refers to
    threshold: Threshold | None
    min_level: int
    tolerance_given: bool

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Recipe":
        values = {name: record[name] for name in cls.__slots__}
        values["geometry"] = Geometry.from_json(record["geometry"])
        values["threshold"] = record["threshold"] and Threshold(**record["threshold"])
        return cls(**values)

    @classmethod
    def for_series(cls, series: Any, settings: Settings) -> "Recipe":
        """Check the settings against the series, which is not read. Nothing is subtracted yet."""
        name = series.inputs[0].name if series.inputs else "The input"
        adaptive, wavelet = isinstance(series, AdaptiveSeries), settings.wavelet or DEFAULT_WAVELET
        _refuse_pointwise(settings, adaptive, name)
        order, lifting = int(wavelet[3]), int(wavelet[4])
        if adaptive:
            series = series.with_vorticity() if settings.derive else series
            shape, level = series.geometry, series.finest
            _require_blocks(shape, settings, order, name)
        else:
            shape, level = fit_blocks(series.layout, settings.block_size, order, name)
        min_level = min(1, level) if settings.min_level is None else settings.min_level
        max_level = level if settings.max_level is None else settings.max_level
        if max_level > DEEPEST_LEVEL or (settings.min_level or 0) > min(level, max_level):
            raise InputError(
                f"{name} has blocks down to level {level}. Give --min-level at most that and at most --max-level, "
                f"and --max-level at most {DEEPEST_LEVEL}."
            )
        threshold = Threshold(
            eps=settings.adapt or 0.0, norm=settings.eps_norm, min_level=min_level, max_level=max_level
        )
        return cls(
            geometry=Geometry(shape.intervals, shape.periodic, shape.lengths, order, lifting),
            dense_level=None if adaptive else level,
            symmetric=list(series.symmetric) if adaptive else [False] * shape.axes,
            derives=adaptive and series.derives,
            scales=_scales(series.layout.fields, settings, name),
            offsets=[0.0] * len(series.layout.fields),
            fluctuations=None,
            threshold=None if settings.adapt is None and settings.max_level is None else threshold,
            min_level=min(min_level, max_level),
            tolerance_given=settings.tolerance is not None or settings.adapt is None,
        )

    def read(self, series: Any, index: int, step: int, space: Workspace) -> Snapshot:
        """The stored fields' values on the input's leaves."""
        if isinstance(series, AdaptiveSeries) != (self.dense_level is None):
            raise InputError(f"{series.inputs[index].name}: dense and adaptive snapshots cannot share a store.")
        if self.dense_level is None:
            snapshot = (series.with_vorticity() if self.derives else series).snapshot(index, self.geometry, space)
        else:
            snapshot = read_dense(series, index, step, Grid.holding(self.geometry, [], self.dense_level), space)
        return snapshot._replace(fields=map(_affine, snapshot.fields, self.scales, self.offsets))

    def physical(self, points: Tree, field: int, offset: float) -> Tree:
        """Undo the scale, and add `offset` times what was subtracted, in place."""
        return _affine(points, 1 / self.scales[field], -offset * self.offsets[field] / self.scales[field])


def _affine(points: Tree, scale: float, offset: float) -> Tree:
    if (scale, offset) != (1, 0):
        for layer, batch in points.batches():
            layer.blocks[batch] = scale * layer.blocks[batch] - offset
    return points


def snapshots_of(series: Any) -> Iterator[tuple[int, int]]:
    """Each snapshot's input and step."""
    return ((index, step) for index, source in enumerate(series.inputs) for step in range(source.steps))


def _refuse_pointwise(settings: Settings, adaptive: bool, name: str) -> None:
    remedy = "Leave it out" + ("." if adaptive else ", or use --wavelet legendre.")
    if settings.wavelet == "legendre":
        raise InputError(f"{name} is on an adaptive grid, and legendre needs a dense one. Leave out --wavelet.")
    for option in _NEEDING_POINTS:
        if getattr(settings, option):
            raise InputError(f"{name}: {flag(option)} works point by point, which adaptive trees do not. {remedy}")
    if "std" in settings.scale.values():
        raise InputError(f"{name}: --scale std is not available on adaptive trees. Give a number: --scale NAME=2.5.")


def _require_blocks(geometry: Geometry, settings: Settings, order: int, name: str) -> None:
    own, blocks = tuple(count + 1 for count in geometry.intervals), block_text(geometry)
    given = settings.block_size or own
    if given * (len(own) if len(given) == 1 else 1) not in (own, own[::-1]):
        raise InputError(f"{name} has blocks of {blocks} points, and they are kept. Leave out --block-size.")
    if min(geometry.intervals) < order:
        raise InputError(
            f"{name} has blocks of {blocks} points, too few for order {order}. Use --wavelet cdf{min(own) - 1}0."
        )


def _scales(fields: tuple[str, ...], settings: Settings, name: str) -> list[float]:
    if unknown := sorted(set(settings.scale) - {"*", *fields}):
        raise InputError(f"{name}: --scale names {unknown[0]}, and the fields are {', '.join(fields)}. Name one.")
    return [float(settings.scale.get(field, settings.scale.get("*", 1.0))) for field in fields]
