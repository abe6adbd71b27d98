"""Finding damage in a store, and clearing it away so that a rerun rebuilds what was lost."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from streampod.context import Context
from streampod.errors import DamageError, InputError
from streampod.finishing import zarr_copies
from streampod.ledger import REPEATS, repeating_segments
from streampod.state import COMPLAINT, MANIFEST, PROGRESS, REQUEST, State
from streampod.store import zarr_nodes
from streampod.store.array_files import as_bytes, check_trailing_checksum
from streampod.store.files import read_record
from streampod.store.folder import Folder, remove
from streampod.store.segments import check_segment
from streampod.stored import StoredResult

_CHECKS: dict[str, Callable[[Path], object]] = {
    ".seg": check_segment,
    ".npy": check_trailing_checksum,
    ".json": read_record,
}


def find_damage(folder: Folder, context: Context) -> tuple[int, list[DamageError]]:
    """The number of files that are there or that the result needs, and those that are damaged or missing."""
    faults: dict[Path, DamageError] = {}

    def attempt(check: Callable[[], object]) -> None:
        try:
            check()
        except DamageError as fault:
            faults.setdefault(fault.path, fault)

    present = {
        path
        for path in folder.data.rglob("[!.]*")
        if path.suffix in _CHECKS and path.name not in (zarr_nodes.METADATA, PROGRESS, COMPLAINT)
        and not any(part.startswith(".") for part in path.relative_to(folder.data).parts)
    }  # fmt: skip
    needed: set[Path] = set()

    def list_needed() -> None:
        if manifest := State.read(folder).manifest:
            needed.add(folder.data / REQUEST)
            needed.update(folder.data / name for name in read_record(folder.data / manifest))

    def check(path: Path) -> None:
        attempt(partial(_CHECKS[path.suffix], path))
        if path in faults and path not in needed and not path.exists():
            del faults[path]  # a live job has moved on
        stage.advance(1)

    attempt(list_needed)
    with context.reporter.stage("verify", len(present | needed)) as stage:
        context.run(sorted(present | needed), lambda: check, min(4, context.threads))
    forests: dict[Path, list[Path]] = {}
    for path in sorted(present - faults.keys(), key=lambda path: (path not in needed, path)):
        forests.setdefault(path.parent, []).extend([path] if path.suffix == ".seg" else [])
    for paths in forests.values():
        with suppress(DamageError):  # a live job has moved on
            faults |= {path: DamageError(path, REPEATS) for path in repeating_segments(paths)}
    if needed and not faults and State.read(folder).finished:
        for path, content in _plain_files(folder).items():
            if not path.is_file() or path.read_bytes() != b"".join(content):
                faults[path] = DamageError(path, "the file is missing, or differs from the result that it copies")
    return len(present | needed), list(faults.values())


def _plain_files(folder: Folder) -> dict[Path, list[bytes]]:
    """What the Zarr files should hold."""
    copies = zarr_copies(StoredResult(folder))
    nodes = {folder.root / name: node for name, (node, _) in copies.items()}
    root = {folder.root: folder.root_node({path.name: node for path, node in nodes.items()})}
    files = {
        path / zarr_nodes.METADATA: [zarr_nodes.node_text(node)]
        for path, node in (nodes | root | folder.fixed_nodes()).items()
    }
    for name, (node, values) in copies.items():
        if values.size:
            files[zarr_nodes.chunk_path(folder.root / name, node)] = zarr_nodes.chunk_pieces(as_bytes(values))
    return files


def clear_damage(folder: Folder, context: Context) -> None:
    """Set damaged files aside. Segments and tiles are rebuilt one by one, a solution as a whole."""
    for fault in find_damage(folder, context)[1]:
        if not fault.path.is_relative_to(folder.data) or fault.path.parent == folder.data:
            continue  # every run writes these anew
        series, *inner = fault.path.relative_to(folder.data).parts
        if series != State.recover(folder).series or inner in ([zarr_nodes.METADATA], []):
            continue
        if len(inner) == 1:
            raise InputError(
                f"{fault.path}: {fault.cause}, and every stored snapshot depends on it. Restore it from a backup, or "
                "use --overwrite to start again."
            )
        context.reporter.notice(f"{fault.path}: {fault.cause}. It is rebuilt.")
        if fault.path.suffix == ".seg" and fault.path.exists():
            fault.path.rename(fault.path.with_suffix(".damaged"))  # kept until its replacement is complete
        elif fault.path.suffix != ".seg" and not fault.path.name.endswith(MANIFEST):
            whole = inner[0].startswith("result-") or fault.path.suffix == ".json"
            remove(folder.data / series / inner[0] if whole else fault.path)
