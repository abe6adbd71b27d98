"""The folders of an OpenFOAM case: one for each time, with a file for each field."""

import os
import re

_TIME_FOLDER = re.compile(r"-?\d+(\.\d*)?([eE][+-]?\d+)?")


def is_foam_case(folder: str) -> bool:
    """Whether the folder has a case's settings, and times or the parts of a decomposed run."""
    has_settings = any(os.path.isdir(os.path.join(folder, name)) for name in ("system", "constant"))
    return has_settings and any(_TIME_FOLDER.fullmatch(name) or name == "processor0" for name in os.listdir(folder))


def foam_times(case: str) -> list[tuple[float, str]]:
    """Each time with its folder, ascending."""
    folders = [(float(name), os.path.join(case, name)) for name in os.listdir(case) if _TIME_FOLDER.fullmatch(name)]
    return sorted(entry for entry in folders if os.path.isdir(entry[1]))


def foam_file(folder: str, name: str) -> str | None:
    """The path of the file `name`, plain or gzipped, if the folder has it."""
    return next(filter(os.path.isfile, (os.path.join(folder, name + suffix) for suffix in ("", ".gz"))), None)
