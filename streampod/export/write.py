"""The one way from fields and tables to a file."""

import math
import os
from pathlib import Path

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.core.wording import option, shape_text
from streampod.errors import InputError
from streampod.export.formats.registry import format_of
from streampod.export.job import WriteJob, least_writing_bytes
from streampod.export.region import BoxChoice, Region
from streampod.export.spec import ExportSpec
from streampod.export.targets import Targets, require_disk, target_path
from streampod.linalg.plans import least_product_bytes
from streampod.runtime.budget import MIB
from streampod.runtime.context import Context
from streampod.stored.result import StoredResult

_TABLE_BYTES = 8 * MIB  # for writing a table's text


class Export:
    """One export from a result, in the format that the suffix of `target` names.

    Making it loads all that writing needs, so that whoever makes the `ExportSpec` can leave `least_bytes` spare:

        export = Export(stored, "dmd.nc", context)
        tables = {"mode": LabelledArray(("mode",), chosen + 1)}
        spec = ExportSpec(name="modes", title="DMD modes", fields=modes, chosen=chosen, axis="mode", tables=tables)
        export.write(spec)
    """

    def __init__(
        self,
        stored: StoredResult,
        target: str | os.PathLike[str],
        context: Context,
        *,
        level: int | str | None = None,
        box: BoxChoice | None = None,
        overwrite: bool = False,
    ) -> None:
        """`level`, `box` and `overwrite` are the options of `streampod export`."""
        self._stored, self._context, self._overwrite = stored, context, overwrite
        self.path = target_path(target)
        format_of(self.path)
        stored.series.prepare(context.budget)
        self._region = Region.of(stored.basis, level, box)
        self.format = format_of(self.path, box is None and stored.basis.keeps_blocks)
        self._writer = self.format.load()

    def least_bytes(self, is_complex: bool = True) -> int:
        """The spare memory that `write` needs."""
        if self.format.holds == "table":
            return _TABLE_BYTES
        one = self._stored.mean.in_basis(self._region.basis).lincomb(np.ones((1, 1), complex if is_complex else float))
        return least_writing_bytes(one)

    def write(self, spec: ExportSpec) -> Path:
        """Fields are rendered piece by piece within the budget. Returns the target's path."""
        stored, context, layout = self._stored, self._context, self._region.layout
        total, unit = len(spec.chosen), ""
        if self.format.holds != "table" and not total:
            raise InputError(
                f"{stored.folder.root} has no {spec.name} to export. Try {option('mean', True)} or "
                f"{option('snapshots')}."
            )
        if self.format.holds == "dense":
            total, unit = total * len(layout.fields) * math.prod(layout.shape) * spec.fields.dtype.itemsize, "bytes"
            require_disk(self.path, total, self._less_to_write())
        context.budget.require(self.least_bytes(spec.is_complex), "the export")
        targets = Targets(stored, self._overwrite, spec.inputs)
        with targets.writing(self.path), context.reporter.stage("export", total, unit) as stage:
            fields = self._quick_to_render(spec.fields.take(spec.chosen), spec.unit_norms, targets)
            self._writer(
                WriteJob(spec, fields.in_basis(self._region.basis), self._region, self.path, targets, context, stage)
            )
        context.reporter.fact(f"wrote the {spec.title} to {' and '.join(map(str, targets.paths))}")
        return self.path

    def _less_to_write(self) -> str:
        if (level := self._region.basis.level) is None:
            return f"Export less at a time, or a part with {option('box')}."
        return (
            f"Level {level} has {shape_text(self._region.layout.shape)} points there: choose a lower "
            f"{option('level')}, a smaller {option('box')}, or an adaptive format (.vtkhdf, .wabbit)."
        )

    def _quick_to_render(self, fields: FieldSet, unit_norms: bool, targets: Targets) -> FieldSet:
        """Several combinations of all snapshots are made in one pass over the store, where the budget allows."""
        if not unit_norms or len(fields) < 2 or self.format.holds == "table":
            return fields
        needed = fields.materialise_bytes() + least_product_bytes(1, 2 * len(fields), fields.basis.block_size)
        if needed + self.least_bytes() > self._context.budget.spare():
            return fields
        accuracy = self._stored.solution.certificate.mode_accuracy
        return fields.materialise(targets.scratch(self.path) / "fields", accuracy, self._context)
