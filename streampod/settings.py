"""The options of a job, checked and in one form."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from streampod.errors import InputError
from streampod.sources.protocol import ReadOptions

DEFAULT_ERROR = 0.01
SMALLEST_ERROR = 1e-12
TOLERANCE_SHARE = 0.1  # of the root of the error
TOLERANCE_WITHOUT_ERROR = 1e-3

_CHOICES = {
    "gaps": ("drop", "mean"),
    "anomaly": ("monthly", "daily"),
    "eps_norm": ("L2", "Linfty"),
    "derive": ("vorticity",),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """Everything that decides the result. Every value survives a trip through JSON."""

    read: ReadOptions = field(default_factory=ReadOptions)
    # What to deliver. These may change between runs on one store.
    error: float | None = DEFAULT_ERROR
    error_given: bool = True
    modes: int | str | None = None  # a number, or "auto"
    tolerance: float | None = None  # as the user gave it
    dt: float | None = None
    # What the stored snapshots mean.
    center: bool = False
    weights: str | None = None
    scale: Mapping[str, float | str] = field(default_factory=dict)  # a factor or "std", by field; "*" for all
    mask: str | None = None
    gaps: str | None = None
    anomaly: str | None = None
    detrend: bool = False
    derive: str | None = None
    wavelet: str | None = None  # None: legendre for dense input, cdf44 for adaptive input
    adapt: float | None = None
    block_size: tuple[int, ...] | None = None
    eps_norm: str = "L2"
    min_level: int | None = None
    max_level: int | None = None

    @property
    def store_tolerance(self) -> float:
        """The relative L2 error to compress to."""
        if self.tolerance is not None:
            return self.tolerance
        return TOLERANCE_WITHOUT_ERROR if self.error is None else TOLERANCE_SHARE * math.sqrt(self.error)

    def meaning(self) -> dict[str, Any]:
        """The settings that a store is bound to, by option name."""
        values = self.to_json()
        for name in ("error", "error_given", "modes", "tolerance", "dt"):
            del values[name]
        read = values.pop("read")
        del read["lists"], read["fields"]  # the layout has the fields that these led to
        return read | values

    def to_json(self) -> dict[str, Any]:
        return dict(_listed(self))

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Settings":
        entries = _tupled(values)
        return cls(read=ReadOptions(**_tupled(entries.pop("read"))), **entries)


def _listed(value: Any) -> Any:
    if isinstance(value, Settings | ReadOptions):
        value = {name: getattr(value, name) for name in value.__slots__}
    if isinstance(value, dict):
        return {name: _listed(entry) for name, entry in value.items()}
    return list(value) if isinstance(value, tuple) else value


def _tupled(values: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def parse_settings(options: Mapping[str, Any]) -> Settings:
    """Check options as users give them, by keyword or on the command line. None means not given."""
    given = {name: value for name, value in options.items() if value is not None}
    read = ReadOptions(
        fields=_texts(given.pop("fields", ())),
        lists=tuple(os.path.abspath(path) for path in _texts(given.pop("lists", ()))),
        time_axis=_axis(given.pop("time_axis", None)),
        component_axis=_axis(given.pop("component_axis", None)),
        select=_texts(given.pop("select", ())),
        shape=_sizes("shape", given.pop("shape", None)),
        dtype=str(given.pop("dtype")) if "dtype" in given else None,
        order=_choice("order", given.pop("order", "C"), ("C", "F")),
        offset=parse_count("offset", given.pop("offset", 0), 0),
    )
    unknown = sorted(set(given) - (set(Settings.__slots__) - {"read", "error_given"}))
    if unknown:
        raise TypeError(f"unknown option {unknown[0]!r}")
    if len(set(read.fields)) < len(read.fields):
        raise InputError(f"--field names a field twice ({', '.join(read.fields)}). Name each once.")
    for name, value in given.items():
        if name in _CHOICES:
            given[name] = _choice(name, value, _CHOICES[name])
        elif name in ("error", "tolerance"):
            given[name] = parse_share(name, value)
        elif name in ("dt", "adapt"):
            given[name] = _number(name, value)
        elif name in ("min_level", "max_level"):
            given[name] = parse_count(name, value, 0)
        elif name in ("center", "detrend"):
            given[name] = bool(value)
        elif name in ("weights", "mask"):
            given[name] = _file_option(name, value)
    if "modes" in given:
        given["modes"] = "auto" if given["modes"] == "auto" else parse_count("modes", given["modes"], 1)
        given.setdefault("error", None)
    if "wavelet" in given:
        given["wavelet"] = _wavelet(given["wavelet"])
    given["scale"] = _scales(given.get("scale", ()))
    given["block_size"] = _sizes("block_size", given.get("block_size"))
    settings = Settings(read=read, error_given=given.get("error") is not None, **given)
    _check_together(settings)
    return settings


def with_rank(settings: Settings, error: Any, modes: Any) -> Settings:
    """With another choice of rank, if one is given."""
    if error is None and modes is None:
        return settings
    chosen = parse_settings({"error": error, "modes": modes})
    return replace(settings, error=chosen.error, error_given=chosen.error_given, modes=chosen.modes, tolerance=None)


def _check_together(settings: Settings) -> None:
    error, tolerance = settings.error, settings.tolerance
    if error is not None and error < SMALLEST_ERROR:
        raise InputError(
            f"--error {error:g} is less than float64 can certify, since the method squares the data. "
            f"Use --error {SMALLEST_ERROR:g} or more, or --modes R with --tolerance 0."
        )
    if error is not None and tolerance is not None and tolerance**2 >= error and settings.modes is None:
        raise InputError(
            f"--tolerance {tolerance:g} alone may lose {tolerance**2:g} of the energy, and --error allows {error:g}. "
            f"Use --tolerance {TOLERANCE_SHARE * math.sqrt(error):.2g}, leave it out, or raise --error."
        )
    if settings.dt is not None and settings.dt <= 0:
        raise InputError(f"--dt {settings.dt:g} is not positive. Give the time between two snapshots.")
    if settings.adapt is not None and settings.adapt < 0:
        raise InputError(f"--adapt {settings.adapt:g} is negative. Give a threshold such as 1e-3.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _texts(value: Any) -> tuple[str, ...]:
    single = isinstance(value, str | os.PathLike) or not isinstance(value, Iterable)
    return tuple(str(entry) for entry in ([value] if single else value))


def _axis(value: Any) -> int | str | None:
    if isinstance(value, Integral) or (isinstance(value, str) and re.fullmatch(r"-?[0-9]+", value)):
        return int(value)
    return None if value is None else str(value)


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"{flag(name)} {value} is not known. Choose from: {', '.join(choices)}.")


def _wavelet(value: Any) -> str:
    name = str(value).lower()
    if not re.fullmatch(r"legendre|cdf[246][0246]", name):
        raise InputError(f"--wavelet {value} is not known. Use legendre, or cdfXY with X of 2, 4 or 6, such as cdf44.")
    return name


def _file_option(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        from streampod.sources.objects import NamedArray

        return NamedArray.of(value, name)
    text = os.fspath(value)
    return text if name == "weights" and text in ("cells", "coslat") else os.path.abspath(text)


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{flag(name)} {value} is not a number. Write it like 0.01 or 1e-2.")
    return number


def parse_share(name: str, value: Any) -> float:
    """A number from 0 up to 1, or a percentage."""
    percent = isinstance(value, str) and value.strip().endswith("%")
    share = _number(name, value.strip()[:-1]) / 100 if percent else _number(name, value)
    if not 0 <= share < 1:
        raise InputError(f"{flag(name)} {value} is out of range. Give a share under 1, such as 0.01 or 1%.")
    return share


def parse_count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, str) and re.fullmatch(r"\s*-?[0-9]+\s*", value))
    if not whole or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{flag(name)} {value} is not a whole number of at least {least}. Give one that is.")
    return int(value)


def _sizes(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    entries = re.split(r"\s*[,x×]\s*|\s+", value.strip()) if isinstance(value, str) else _texts(value)
    return tuple(parse_count(name, entry, 1) for entry in entries)


def _scales(value: Any) -> dict[str, float | str]:
    pairs = value.items() if isinstance(value, Mapping) else (text.rpartition("=")[::2] for text in _texts(value))
    scales: dict[str, float | str] = {}
    for name, factor in pairs:
        scale = "std" if factor == "std" else _number("scale", factor)
        if scale != "std" and float(scale) <= 0:
            raise InputError(f"--scale {name}={factor} is not positive. Leave a field out with --field instead.")
        scales[str(name) or "*"] = scale
    return scales


def parse_memory(value: int | float | str) -> int:
    """Bytes, from a number or from text: 512M and 1.5GiB count in 1024s, 8GB in 1000s."""
    match = re.fullmatch(
        r"\s*([0-9]*\.?[0-9]+(?:e\+?[0-9]{1,2})?)\.?\s*(?:([kmgt])(ib|i|b)?|b)?\s*", str(value).lower()
    )
    if not match:
        raise InputError(f"--memory {value} is not a size. Write it like 512M, 1.5GiB or 8GB.")
    number, prefix, suffix = match.groups()
    return int(float(number) * (1000 if suffix == "b" else 1024) ** ("kmgt".index(prefix) + 1 if prefix else 0))
