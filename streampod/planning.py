"""What a job will take, found before any work: what `plan` and `run` print, and the refusal of a small cap."""

import math
from typing import Any

from streampod.context import Context
from streampod.products import combination
from streampod.products.matrix import is_formed
from streampod.products.plans import least_product_bytes
from streampod.settings import Settings
from streampod.solving.eigen import least_solver_bytes
from streampod.sources.protocol import Survey
from streampod.stored import basis_kind
from streampod.treatments import check_options, needs_statistics, treatment_bytes
from streampod.wording import count_text, shape_text, size_text

_ROW_BYTES = 120  # the arrays that hold a number or two for each snapshot
_INPUT_BYTES = 700  # an input's place in the catalog, with the copies made in writing it
_COEFFICIENTS = 1 << 20
_LATE_BYTES = 20 << 20  # BLAS's buffers and the like, which stay once a stage has used them


def kind_name(series: Survey, settings: Settings) -> str:
    dense = not getattr(series, "adaptive", False) and settings.wavelet in (None, "legendre")
    return "legendre" if dense else "adaptive"


def make_plan(series: Survey, settings: Settings, context: Context, *, sample: bool) -> dict[str, Any]:
    """Load the kernels, measure what is left of the budget, and refuse it if no plan fits."""
    kind, layout = basis_kind(kind_name(series, settings)), series.layout
    kind.load_kernels(settings, layout)
    combination.load_kernels()
    check_options(series, settings, context.reporter)
    first_pass, treating = treatment_bytes(series, settings)
    snapshots = sum(source.steps for source in series.inputs)
    # Where the error decides the rank, leave room for as many modes as a few MiB of coefficients hold.
    vectors = min(snapshots, settings.modes if isinstance(settings.modes, int) else _COEFFICIENTS // snapshots) + 1
    kept = _ROW_BYTES * snapshots + _INPUT_BYTES * len(series.inputs) + _LATE_BYTES
    spare = context.budget.spare() - kept
    estimate = kind.estimate(series, settings, max(0, spare), context.threads, False)
    products = least_product_bytes(snapshots, vectors, 512 if len(layout.shape) > 2 else 64) + 8 * snapshots * vectors
    least = max(first_pass, estimate.least_bytes + treating, products, least_solver_bytes(snapshots, vectors))
    if spare < least:
        raise context.budget.refusal(least - spare, "the smallest plan")
    if sample:
        estimate = kind.estimate(series, settings, spare, context.threads, True)
    matrix_bytes = 4 * snapshots * (snapshots + min(snapshots, 512))
    if not is_formed(snapshots, snapshots * len(layout.fields) * math.prod(layout.shape), spare):
        matrix_bytes = 0
    plan = {
        "snapshots": snapshots,
        "inputs": len(series.inputs),
        "first_input": series.inputs[0].name,
        "last_input": series.inputs[-1].name,
        "time_source": series.time_source,
        "fields": list(layout.fields),
        "shape": list(layout.shape),
        "axes": list(layout.axes),
        "input_bytes": sum(source.size for source in series.inputs),
        "tolerance": settings.store_tolerance,
        "method": estimate.description,
        "passes": 1 + needs_statistics(settings),
        "memory": context.budget.cap,
        "least_memory": context.budget.cap - (spare - least - (4 << 20)) * context.budget.sharers,
        "threads": context.threads,
        "ranks": context.team.size,
        "store_bytes": estimate.store_bytes,
        "correlation_bytes": matrix_bytes,
    }
    return plan | {"description": _describe(plan)}


def _describe(plan: dict[str, Any]) -> list[str]:
    ends = plan["first_input"] + (f" ... {plan['last_input'].rpartition('/')[2]}" if plan["inputs"] > 1 else "")
    ranks = f" on each of {plan['ranks']} ranks" if plan["ranks"] > 1 else ""
    lines = [
        f"inputs    {plan['inputs']:,}, {size_text(plan['input_bytes'])}: {ends}",
        f"time      {count_text(plan['snapshots'], 'snapshot')}, from {plan['time_source']}",
        f"fields    {', '.join(plan['fields'])}",
        f"grid      {shape_text(plan['shape'])} ({', '.join(plan['axes'])})",
        f"compress  to a tolerance of {plan['tolerance']:.3g}: {'; '.join(plan['method'])}",
        f"memory    {size_text(plan['memory'])} (the least that works is {size_text(plan['least_memory'])}), "
        f"{count_text(plan['threads'], 'thread')}{ranks}",
    ]
    if plan["passes"] > 1:
        lines.append("passes    2: the options need statistics of the whole series first")
    if plan["store_bytes"] is not None:
        correlation = f"up to {size_text(plan['correlation_bytes'])}" if plan["correlation_bytes"] else "nothing"
        lines.append(
            f"disk      about {size_text(plan['store_bytes'])} for the snapshots (from a sample), {correlation} for "
            "their correlation, and more for each mode"
        )
    return lines
