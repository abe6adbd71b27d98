"""From the options of `Result.export` to the product that they ask for."""

from pathlib import Path
from typing import TYPE_CHECKING

from streampod.errors import InputError
from streampod.export.contents import mean_product, mode_product, series_product, with_columns
from streampod.export.product import Choice, Product
from streampod.progress import Reporter
from streampod.settings import parse_count

if TYPE_CHECKING:
    from streampod.result import Result


def requested_product(
    result: "Result",
    target: Path,
    reporter: Reporter,
    choices: dict[str, Choice | None],
    rank: int | str | None,
    table: str | None,
) -> Product:
    """`choices` has the options modes, reconstruction, snapshots and mean."""
    stored = result._stored
    given = {name: choice for name, choice in choices.items() if choice is not None and choice is not False}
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
