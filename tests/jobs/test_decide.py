"""The decision of what a run keeps, as a table: no files, just facts."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from streampod.core.catalog import Catalog
from streampod.core.series import Input
from streampod.core.settings import parse_settings
from streampod.core.stamps import Stamp
from streampod.jobs.decide import Continue, Fresh, Refuse, UpToDate, decide
from streampod.jobs.facts import Comparison, Disk, Holdings, Recognition, Verdict
from streampod.jobs.request import Request
from streampod.stored.state import Cause, Failure

SETTINGS = parse_settings({})


def survey_of(letters):
    """A file of one snapshot for each letter. A capital is that file, changed."""
    inputs = [Input(name=f"/{each.lower()}", steps=1, size=8, stamp=Stamp(each)) for each in letters]
    return SimpleNamespace(
        inputs=inputs, keep_order=False, failure=None, time_source="", stamp_of=lambda index, _: inputs[index].stamp
    )


def outcome(given, *, stored=3, published=3, failure=None, options=None, **switches):
    """For a folder whose job was on a, b and c, of which the first `stored` are stored."""
    rows, settings = np.arange(3) < stored, parse_settings(options or {})
    holdings = Holdings(
        name="series", settings=SETTINGS, tolerance=SETTINGS.store_tolerance, catalog=Catalog.of(survey_of("abc")),
        whole=rows, begun=rows, published_rows=published,
    )  # fmt: skip
    recognised = {
        index: Recognition(f"/{each.lower()}", Verdict.SAME if each.islower() else Verdict.CHANGED)
        for index, each in enumerate(given)
        if each.lower() in "abc"
    }
    changed = tuple(name for name, value in settings.meaning().items() if value != SETTINGS.meaning()[name])
    comparison = Comparison(stored=holdings, series=survey_of(given), recognised=recognised, changed_options=changed)
    disk = Disk(root=Path("/out"), finished=published == 3, failure=failure, last_settings=SETTINGS)
    decision = decide(Request(inputs=given, settings=settings, **switches), disk, comparison)
    if isinstance(decision, Continue):
        return type(decision), " ".join(f"{each.name[1]}{each.row}" for each in decision.catalog.ranges)
    return type(decision)


AT_C = {"stored": 2, "published": 0, "failure": Failure("", Cause.INPUT, ("/c",), ("gaps",))}


@pytest.mark.parametrize(
    ("given", "facts", "expected"),
    [
        ("abc", {}, (UpToDate, "a0 b1 c2")),
        ("abc", {"overwrite": True}, Fresh),
        ("abcd", {}, (Continue, "a0 b1 c2 d3")),
        ("adbc", {}, (Continue, "a0 d3 b1 c2")),
        ("d", {}, Refuse),
        ("d", {"append": True}, (Continue, "a0 b1 c2 d3")),
        ("bd", {"append": True}, (Continue, "a0 b1 c2 d3")),
        ("b", {"append": True}, (UpToDate, "a0 b1 c2")),
        ("aBc", {}, Refuse),
        ("aBc", {"append": True}, Refuse),
        ("abc", {"options": {"error": 0.1}}, (Continue, "a0 b1 c2")),
        ("abc", {"options": {"error": 1e-6}}, Refuse),
        ("abc", {"options": {"center": True}}, Refuse),
        ("abc", {"stored": 1, "published": 0}, (Continue, "a0 b1 c2")),
        ("abc", {"stored": 0, "published": 0, "options": {"center": True}}, Fresh),
        ("abC", AT_C, (Continue, "a0 b1 c3")),
        ("ab", AT_C, (Continue, "a0 b1")),
        ("aBc", AT_C, Refuse),
        ("abc", AT_C | {"options": {"gaps": "drop"}}, Fresh),
        ("abc", AT_C | {"options": {"gaps": "drop"}, "append": True}, Refuse),
        ("abc", AT_C | {"options": {"center": True}}, Refuse),
    ],
)
def test_the_table(given, facts, expected):
    assert outcome(given, **facts) == expected


def test_the_text_of_a_failure_decides_nothing():
    failure = AT_C["failure"]._replace(text="/b is bad. Use --center or center=True.")
    assert outcome("abc", **AT_C | {"failure": failure}, options={"center": True}) is Refuse
    assert outcome("aBc", **AT_C | {"failure": failure}) is Refuse
