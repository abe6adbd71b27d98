"""The main job. Fresh, resumed, appended and MPI runs all take this one path, over the units that are not yet done."""

import gc
import glob
import os
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import BudgetError, DamageError, InputError, StreampodError, explain_system_error
from streampod.finishing import finish
from streampod.integrity import clear_damage
from streampod.layout_files import write_layout
from streampod.ledger import stored_parts
from streampod.memory import PeakWatch
from streampod.planning import kind_name, make_plan
from streampod.products import combination
from streampod.progress import Stage
from streampod.reuse import Tighten, continued_catalog, judge_store, overlay_stamps, require_same_meaning
from streampod.settings import Settings
from streampod.solving.certificate import Certificate
from streampod.sources import names_files, open_series
from streampod.sources.protocol import Survey
from streampod.state import CATALOG, COMPLAINT, PROGRESS, REQUEST, SERIES, State, read_optional
from streampod.store.files import make_folder, unique_name, write_record
from streampod.store.folder import Folder, remove
from streampod.stored import StoredSeries, basis_kind
from streampod.treatments import treat, widen_for_filling


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    inputs: Any
    settings: Settings
    overwrite: bool = False
    append: bool = False
    resuming: bool = False  # the inputs are those on record, and are opened only if snapshots are missing

    def write(self, folder: Folder) -> None:
        """`earlier` lists the inputs of the runs that this one appends to, for `verify`."""
        paths = absolute_paths(self.inputs) if names_files(self.inputs) else None
        previous = (read_optional(folder.data / REQUEST) if self.append and not self.overwrite else None) or {}
        before = dict.fromkeys([*previous.get("earlier", []), *(previous.get("inputs") or [])])
        earlier = sorted(before.keys() - set(paths or []))
        record = {"inputs": paths, "earlier": earlier, "settings": self.settings.to_json(), "append": self.append}
        write_record(folder.data / REQUEST, record)


def absolute_paths(inputs: Any) -> list[str]:
    given = map(os.path.expanduser, [inputs] if isinstance(inputs, str | os.PathLike) else inputs or [])
    here = glob.escape(os.getcwd())  # in front of a pattern, its brackets must not be taken for one
    return [os.path.abspath(path if os.path.exists(path) else os.path.join(here, path)) for path in given]


def open_inputs(inputs: Any, settings: Settings, stored: StoredSeries | None = None, *, sample: bool = False) -> Any:
    known = stored.layout if stored and not settings.derive else None
    series = open_series(inputs, settings.read, sample=sample, known=known)
    if settings.derive:
        from streampod.sources.vorticity import derive_vorticity

        series = derive_vorticity(series)
    widen_for_filling(series, settings)
    return series


def run_job(request: Request, folder: Folder, context: Context) -> None:
    if len(set(context.team.gather(str(folder.root)))) > 1:  # each rank has a job of its own
        context = context.alone()
    with explain_system_error(folder.root), context.team.failing_together():
        try:
            _run_and_repair(request, folder, context)
        except InputError as error:
            # A traceback holds its frames' open files, and HDF5 would refuse the user's attempt to mend the bad one.
            link: BaseException | None = error
            while link:
                link.__traceback__ = None
                link = link.__cause__ or link.__context__
            gc.collect()
            raise


def _run_and_repair(request: Request, folder: Folder, context: Context) -> None:
    try:
        _Job(request, folder, context).run()
    except DamageError:
        if context.team.size > 1 or read_optional(folder.data / COMPLAINT) is None:
            raise
        _Job(replace(request, overwrite=False), folder, context).run()  # which clears the damage first


class _Job:
    def __init__(self, request: Request, folder: Folder, context: Context) -> None:
        self.request, self.folder, self.context = request, folder, context
        self.settings, self.lead = request.settings, context.team.lead
        self.peak = PeakWatch(context.budget.baseline)
        self.series: Any = None
        self.begun = False  # the folder's state is this job's
        self.description: list[str] = []
        self.last_report = 0.0

    def run(self) -> None:
        with suppress(DamageError):  # a damaged root is written anew under the lock
            self.folder.require_usable()
        with ExitStack() as stack:
            # A folder that exists is locked before it is read. A new one is made only once the job is known to fit.
            locked = self.lead(self.folder.data.exists)
            if locked:
                self.lead(lambda: stack.enter_context(self.folder.writing()))
            complaint = read_optional(self.folder.data / COMPLAINT) or {}
            stored = self._stored_series(complaint)
            self._open_inputs(stored, complaint, stack)
            if not locked:
                self.lead(lambda: stack.enter_context(self.folder.writing()))
                if self.lead(lambda: State.recover(self.folder) != State()):
                    raise InputError(f"{self.folder.root}: another job has written here meanwhile. Run this one again.")
            self.context.reporter.watchers = [self._record_progress, lambda _: self.peak.sample()]
            try:
                self._work(stored, complaint)
            except (StreampodError, OSError) as error:
                if self.begun or isinstance(error, DamageError):
                    self._complain(error, complaint)
                raise
            finally:
                self.context.reporter.watchers = []

    def _stored_series(self, complaint: dict[str, Any]) -> StoredSeries | None:
        if self.request.overwrite or not self.folder.data.exists():
            return None
        state = State.recover(self.folder)
        if state.series is None:
            return None
        if complaint.get("damage"):
            self.lead(lambda: clear_damage(self.folder, self.context.alone()))
        try:
            return StoredSeries(self.folder.data / state.series)
        except DamageError:
            self.lead(lambda: clear_damage(self.folder, self.context.alone()))  # says what can be done
            raise

    def _open_inputs(self, stored: StoredSeries | None, complaint: dict[str, Any], stack: ExitStack) -> None:
        request, reporter = self.request, self.context.reporter
        whole = stored is not None and not complaint.get("input") and self._is_whole(stored)
        if request.resuming and request.inputs is None and not whole:
            raise InputError(f"{self.folder.root}: the inputs were not files. Call streampod.pod with them again.")
        # Until a centred series has a result, it may turn out to need a second reading.
        may_reread = stored and self.settings.center and not State.recover(self.folder).has_result_in(stored.path)
        if not (whole and request.resuming) or (may_reread and request.inputs is not None):
            try:
                self.series = stack.enter_context(closing(open_inputs(request.inputs, self.settings, stored)))
            except InputError:
                recorded = read_optional(self.folder.data / REQUEST) or {}
                same = names_files(request.inputs) and recorded.get("inputs") == absolute_paths(request.inputs)
                same = same and tuple(recorded["settings"]["read"]["fields"]) == self.settings.read.fields
                if not (whole and same and stored) or any(os.path.exists(run.name) for run in stored.catalog().runs):
                    raise
                reporter.notice("The inputs are gone, so the stored snapshots stand in for them.")
        if self.series is None:
            assert stored
            stored.kind.load_kernels(stored.settings, stored.layout)
            combination.load_kernels()
            return
        if stored:  # new snapshots are compressed like the stored ones
            stored.kind.load_kernels(replace(stored.settings, tolerance=stored.tolerance), stored.layout)
        self.description = make_plan(self.series, self.settings, self.context, sample=False)["description"]

    def _is_whole(self, stored: StoredSeries) -> bool:
        try:
            catalog = stored.catalog()
            return bool(
                stored_parts(stored.snapshots_folder, catalog.next_row, stored.basis.parts)[catalog.rows()].all()
            )
        except DamageError:
            return False

    def _work(self, stored: StoredSeries | None, complaint: dict[str, Any]) -> None:
        try:
            catalog = self._take_up(stored, complaint) if stored else None
        except InputError:
            # After an --overwrite that failed on bad input, this may be the job of the result that still stands.
            state = State.recover(self.folder)
            if not (stored and complaint.get("input") and state.result) or state.has_result_in(stored.path):
                raise
            stored = StoredSeries(self.folder.data / Path(state.result).parts[0])
            catalog = self._take_up(stored, {})
        for line in self.description:
            self.context.reporter.fact(line)
        for text in self.series.notices if self.series else ():
            self.context.reporter.notice(text)
        tolerance = self.settings.store_tolerance
        while True:
            if stored is None or catalog is None:
                stored = StoredSeries(self.lead(partial(self._create, tolerance)))
                catalog = stored.catalog()
            else:
                self.lead(partial(self._begin, stored.path, catalog))
                if self.series is not None and self.series.layout.shape > stored.layout.shape:
                    self.lead(partial(stored.deepen, self.series.layout))
                    stored = StoredSeries(stored.path)
            self.begun = self.context.reporter.begun = True
            if self.series is not None:
                treated = treat(self.series, stored.settings, stored.path)
                stored.basis.compress(treated, catalog, stored.snapshots_folder, stored.tolerance, self.context)
                del treated  # with the statistics that it holds
                if self.series.failure:
                    raise self.series.failure
                self.series.close()
            if not self._is_whole(stored):
                raise InputError(
                    f"{self.folder.root}: some snapshots are not stored, or were damaged, and their inputs are not "
                    "among those given. Run again with all inputs, or use --overwrite to start again."
                )
            try:
                accept = partial(self._judge, stored)
                finish(self.folder, stored, catalog, self.settings, self.context, accept, self.peak.peak)
                return
            except Tighten as tighten:
                self.context.reporter.notice(str(tighten))
                stored, tolerance = None, tighten.tolerance

    def _judge(self, stored: StoredSeries, certificate: Certificate) -> None:
        settled = self.request.append or State.recover(self.folder).has_result_in(stored.path)
        judge_store(certificate, stored, self.settings, self.series is not None and not settled, self.context.reporter)

    def _take_up(self, stored: StoredSeries, complaint: dict[str, Any]) -> Catalog | None:
        """The catalog with which to go on in the stored series; None if that holds nothing worth keeping."""
        state, old = State.recover(self.folder), stored.catalog()
        catalog: Catalog | None = old
        if self.series is not None:
            catalog = continued_catalog(
                stored, old, state, self.series, self.settings, complaint, self.request.append, self.context.reporter
            )
        if catalog is not None:
            require_same_meaning(stored, self.settings, self.folder)
            previous = read_optional(self.folder.data / REQUEST) or {}
            repeated = catalog.next_row == old.next_row and previous.get("settings") == self.settings.to_json()
            if state.finished and repeated:  # there is nothing to do but to see that all is well
                self.lead(lambda: clear_damage(self.folder, self.context.alone()))
        return catalog

    def _create(self, tolerance: float) -> Path:
        """Make a new series folder. The one of the last result stays until the new result is complete."""
        series: Survey = self.series
        state = State.recover(self.folder)
        replace(state, series=None, finished=False).write(self.folder)
        self.request.write(self.folder)
        self.context.reporter.begun = True
        remove(*(path for path in self.folder.data.glob("series-*") if not state.has_result_in(path)))
        path = make_folder(self.folder.data / f"series-{unique_name()}")
        kind, alone = kind_name(series, self.settings), self.context.alone()
        treated = treat(series, self.settings, path, alone)
        record: dict[str, Any] = {
            "kind": kind,
            "settings": self.settings.to_json(),
            "overlays": overlay_stamps(self.settings),
            "tolerance": tolerance,
            "layout": write_layout(series.layout, path),
            "basis": basis_kind(kind).create(treated, self.settings, path, alone),
        }
        record["parts"] = basis_kind(kind).load(record["basis"], series.layout, path).parts
        if self.settings.center:
            series.close()  # or the last pilot would count twice: as resident, and as what the source may hold
        Catalog.of(series).write(path / CATALOG)
        write_record(path / SERIES, record)
        self._begin(path, None)
        return path

    def _begin(self, path: Path, catalog: Catalog | None) -> None:
        self.request.write(self.folder)
        replace(State.recover(self.folder), series=path.name, finished=False).write(self.folder)
        if catalog:
            catalog.write(path / CATALOG)
        remove(self.folder.data / COMPLAINT)

    def _complain(self, error: Exception, earlier: dict[str, Any]) -> None:
        """Leave word for `info` and for the next run."""
        damage = isinstance(error, DamageError)
        bad_input = isinstance(error, InputError) and not isinstance(error, BudgetError)
        text = str(error) if self.begun else earlier.get("text", str(error))  # it says which inputs may have changed
        with suppress(OSError):
            write_record(self.folder.data / COMPLAINT, {"text": text, "damage": damage, "input": bad_input})

    def _record_progress(self, stage: Stage) -> None:
        now = time.monotonic()
        if self.context.team.leads and (now - self.last_report > 1 or stage.done == stage.skipped):
            self.last_report = now
            with suppress(OSError):
                write_record(self.folder.data / PROGRESS, {"stage": stage.name, "progress": stage.share}, durable=False)
