"""Sets of fields, and snapshots that are pushed to a basis, against dense numpy."""

import numpy as np
import pytest
from oracle import waves

import streampod
from streampod.bases.fieldset import FieldSet
from streampod.core.arrays import whole_box
from streampod.core.ledger import read_totals
from streampod.runtime.context import open_context
from streampod.store.forest import Forest
from streampod.store.segments import SegmentWriter

SHAPE = (33, 65)
SERIES = np.stack([4 + waves(10, SHAPE), waves(10, SHAPE, seed=1)], axis=1)
WEIGHTS = np.linspace(1, 3, SHAPE[1]) * np.ones(SHAPE)
CASES = {
    "plain": {},
    "centred and weighted": {"center": True, "weights": WEIGHTS, "scale": 2},
    "cdf44": {"center": True, "wavelet": "cdf44", "block_size": (9, 17)},
}


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("fields") / "out"
    return request.param, streampod.pod(SERIES, out, component_axis=1, tolerance=0, modes=4, **CASES[request.param])


@pytest.fixture
def context():
    with open_context("1G", 2) as context:
        yield context


def mixing(seed, rows, columns, kind=float):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((rows, columns))
    return matrix if kind is float else matrix + 1j * random.standard_normal(matrix.shape)


def rendered(fields):
    return fields.render(range(len(fields)), whole_box(SHAPE))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("count", [3, 40])
def test_combinations_are_rendered_by_box_and_by_point(case, kind, count):
    first, second, chosen = mixing(0, 4, 6), mixing(1, 6, count, kind), [7, 0, 7, 3]
    fields = case[1]._stored.snapshots.take(chosen).lincomb(first).lincomb(second)
    expected = np.einsum("in,i...->n...", first @ second, SERIES[chosen])
    assert np.allclose(rendered(fields), expected, rtol=0, atol=1e-9)
    box = (slice(5, 22), slice(30, 61))
    assert np.allclose(fields.take([2, 0]).render([1, 0], box), expected[[0, 2]][(..., *box)], rtol=0, atol=1e-9)
    points = np.random.default_rng(2).integers(0, np.prod(SHAPE), 50)
    assert np.allclose(
        fields.at_points([1, 2], points), expected[1:3].reshape(2, 2, -1)[..., points], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("kind", [float, complex])
def test_materialised_fields_keep_to_their_error(case, kind, context, tmp_path):
    fields = case[1]._stored.snapshots.lincomb(mixing(3, 10, 5, kind))
    change = rendered(fields.materialise(tmp_path / "trees", 1e-4, context)) - rendered(fields)
    assert 0 < np.sqrt(np.mean(abs(change) ** 2, axis=(2, 3)).sum(axis=1)).max() < 2e-4


def test_inner_products(case, context, tmp_path):
    name, result = case
    left, right = mixing(4, 10, 3, complex), mixing(5, 10, 2)
    snapshots = result._stored.snapshots
    found = snapshots.lincomb(left).inner(snapshots.lincomb(right), tmp_path, context)
    weights = 4 * WEIGHTS / WEIGHTS.sum() if "weighted" in name else np.ones(SHAPE) / np.prod(SHAPE)
    gram = np.einsum("ifyx,jfyx,yx->ij", SERIES, SERIES, weights)
    # The cdf wavelets integrate the interpolant, which a sum over the points only approaches.
    tolerance = 0.03 if name == "cdf44" else 1e-10
    assert np.allclose(found, left.conj().T @ gram @ right, rtol=0, atol=tolerance * abs(found).max())


def test_the_coefficients_are_products_of_two_forests(case, context, tmp_path):
    stored = case[1]._stored
    centring = np.eye(10) - stored.settings.center / 10
    found = stored.snapshots.lincomb(centring).inner(stored.modes, tmp_path, context)
    assert np.allclose(found, case[1].coefficients, rtol=0, atol=1e-5)


@pytest.mark.parametrize("tolerance", [0, 1e-2])
def test_pushed_snapshots_come_back_within_their_recorded_error(case, tolerance, context, tmp_path):
    name, result = case
    basis, new = result._stored.basis, SERIES[::-1][:3] + 0.1 * SERIES[:3]
    encoder = basis.encoder(tolerance)
    with SegmentWriter(tmp_path, basis.block_size, 1 << 20) as writer:
        for row, values in enumerate(new):
            encoder.push(row, 0.5 * row, values, writer, context)
    trees = Forest(tmp_path, basis.block_size, np.arange(3))
    totals, pushed = read_totals(trees, basis.parts), FieldSet.of(basis, trees, offset=1.0)
    assert totals.time.tolist() == [0, 0.5, 1]
    assert np.linalg.norm(rendered(pushed) - new) <= (tolerance + 1e-9) * np.linalg.norm(new)
    if name != "cdf44":
        weights = 4 * WEIGHTS / WEIGHTS.sum() if "weighted" in name else 1 / np.prod(SHAPE)
        lost = (np.square(rendered(pushed) - new) * weights).sum(axis=(1, 2, 3))
        assert (lost <= totals.error / basis.volume + 1e-20).all()
    assert totals.error.sum() <= (tolerance + 1e-9) ** 2 * totals.energy.sum()
