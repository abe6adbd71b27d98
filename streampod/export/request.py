"""From the options of `Result.export` to the product that they ask for."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from streampod.context import Context
from streampod.errors import InputError
from streampod.export.contents import mean_product, mode_product, series_product, with_columns
from streampod.export.product import Choice, Product
from streampod.export.writing import write_product
from streampod.progress import Reporter
from streampod.settings import parse_count

if TYPE_CHECKING:
    from streampod.result import Result


class Request(NamedTuple):
    choices: Mapping[str, Choice | None]  # modes, reconstruction, snapshots and mean
    rank: int | str | None
    table: str | None
    analysis: str | None
    frequency: float | str | Iterable[float] | None

    @property
    def given(self) -> dict[str, Choice]:
        return {name: choice for name, choice in self.choices.items() if choice is not None and choice is not False}


def export(result: "Result", request: Request, target: Path, context: Context, **placing: Any) -> Path:
    """`placing` is the keywords of `write_product`."""
    if request.analysis is None:
        if request.frequency is not None:
            raise InputError("--frequency chooses among the modes of an SPOD. Add --analysis spod.")
        return write_product(
            result._stored, _product(result, request, target, context.reporter), target, context, **placing
        )
    if request.given.keys() - {"modes"} or request.rank is not None:
        raise InputError(
            "--analysis goes with --modes. --reconstruction, --snapshots, --mean and --rank are the POD's."
        )
    from streampod.analyses.presentation import export_analysis

    options = {"modes": request.given.get("modes"), "table": request.table, "frequency": request.frequency}
    return export_analysis(result, request.analysis, target, context, **options, **placing)


def _product(result: "Result", request: Request, target: Path, reporter: Reporter) -> Product:
    stored, given, rank, table = result._stored, request.given, request.rank, request.table
    if len(given) > 1:
        raise InputError(f"{target}: --{' and --'.join(given)} cannot go into one file. Export them one at a time.")
    name, choice = next(iter(given.items()), ("modes", True))
    if rank is not None and name != "reconstruction":
        raise InputError("--rank is the number of modes in a --reconstruction. To choose modes, use --modes 1-10.")
    if name == "modes":
        product = mode_product(stored, result.modes, choice)
    elif name == "snapshots":
        product = series_product(stored, result.snapshots, choice, None)
    elif name == "reconstruction":
        used = result.rank if rank is None else parse_count("rank", rank, 0)
        product = series_product(stored, result._reconstruction(used), choice, used)
    else:
        if not stored.settings.center:
            reporter.notice("This is the mean in time. The job had no --center, so it was not subtracted.")
        product = mean_product(stored, result._mean())
    if target.suffix.lower() == ".csv":
        return with_columns(product, stored, table, target, limited=bool(given))
    if table is not None:
        raise InputError(f"{target}: --table is for CSV. End the name with .csv, or leave the option out.")
    return product
