"""The public functions. Each imports the engine only when called, so that `import streampod` costs nothing."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streampod.errors import InputError
from streampod.state import REQUEST
from streampod.store.files import read_record
from streampod.store.folder import Folder

if TYPE_CHECKING:
    from streampod.result import Result

PathLike = str | os.PathLike[str]


def _folder(out: PathLike) -> Folder:
    return Folder(Path(os.path.expanduser(out)).absolute())


def _context(memory: int | str | None, threads: int | None, together: bool = False) -> Any:
    from streampod.memory import resident_bytes

    baseline = resident_bytes()  # before the engine is imported, since that is part of what the call adds
    from streampod.context import open_context

    return open_context(memory, threads, together=together, baseline=baseline)


def pod(
    inputs: Any,
    out: PathLike,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    append: bool = False,
    **options: Any,
) -> "Result":
    """Decompose a series of snapshots into the folder `out`. Call it again to resume, or with more inputs to append.

    `inputs` is a path, a folder, a glob or a list of those; an array with time first (numpy, h5py, zarr, dask,
    xarray); or any object with `len()` and `[i]`, which is asked for each snapshot once.

    `memory` caps what the call adds to the process. The `options` are those of `streampod run`, with `_` for `-`:
    `error`, `modes`, `tolerance`, `center`, `fields`, `lists`, `time_axis` and the rest.
    """
    with _context(memory, threads, together=True) as context:
        from streampod.job import Request, run_job
        from streampod.settings import parse_settings

        request = Request(inputs=inputs, settings=parse_settings(options), overwrite=overwrite, append=append)
        run_job(request, _folder(out), context)
    return open(out)


def resume(
    out: PathLike,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    error: float | str | None = None,
    modes: int | str | None = None,
) -> "Result":
    """Go on with the inputs and settings recorded in `out`. `error` or `modes` replace the recorded choice of rank."""
    folder = _folder(out)
    folder.require_ours()
    if not (folder.data / REQUEST).exists():
        raise InputError(f"{folder.root}: no job is recorded here. Run the original command again.")
    with _context(memory, threads, together=True) as context:
        from streampod.job import Request, run_job
        from streampod.settings import Settings, with_rank

        record = read_record(folder.data / REQUEST)
        settings = with_rank(Settings.from_json(record["settings"]), error, modes)
        run_job(
            Request(inputs=record["inputs"], settings=settings, append=record["append"], resuming=True), folder, context
        )
    return open(out)


def open(out: PathLike) -> "Result":
    """The last finished result in `out`. It needs none of the inputs."""
    from streampod.result import Result

    return Result(_folder(out))


def plan(inputs: Any, *, memory: int | str | None = None, threads: int | None = None, **options: Any) -> dict[str, Any]:
    """What `pod` would find, and the memory and disk that it would take. It samples the inputs and writes nothing."""
    with _context(memory, threads) as context:
        from contextlib import closing

        from streampod.job import open_inputs
        from streampod.planning import make_plan
        from streampod.settings import parse_settings

        settings = parse_settings(options)
        with closing(open_inputs(inputs, settings, sample=True)) as series:
            for text in series.notices:
                context.reporter.notice(text)
            if series.failure:
                raise series.failure
            return make_plan(series, settings, context, sample=True)


def info(out: PathLike) -> dict[str, Any]:
    """The state and the results of the job in `out`, also while it runs: what `streampod info --json` prints."""
    from streampod.status import read_status

    return read_status(_folder(out))


def verify(
    out: PathLike, *, inputs: Any = False, memory: int | str | None = None, threads: int | None = None
) -> dict[str, Any]:
    """Check every stored file. Returns `files`, their number, and `damage`, a list of {"file", "cause"}.

    With `inputs=True` the recorded input files are read again, and `true_error` is the measured error of the
    reconstruction. For a job on an array or a sequence, pass that object instead.
    """
    with _context(memory, threads) as context:
        from streampod.verification import verify_store

        return verify_store(_folder(out), inputs, context)
