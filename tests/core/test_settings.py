"""Options as people type them."""

import numpy as np
import pytest
from oracle import check_against_svd, waves

import streampod

SERIES = 3 + waves(12, (33, 33))


@pytest.mark.parametrize(
    ("word", "meaning"), [("false", False), ("No", False), (0, False), ("true", True), (np.True_, True)]
)
def test_a_switch_means_what_it_says(word, meaning, out):
    check_against_svd(streampod.pod(SERIES, out, center=word), SERIES, 0.01, meaning)


@pytest.mark.parametrize("name", ["center", "detrend", "overwrite", "append"])
def test_a_switch_that_says_neither_is_refused(name, out):
    with pytest.raises(streampod.InputError, match=name):
        streampod.pod(SERIES, out, **{name: "mean"})


def test_overwrite_false_as_text_does_not_overwrite(out):
    streampod.pod(SERIES, out)
    with pytest.raises(streampod.InputError, match="changed"):
        streampod.pod(2 * SERIES, out, overwrite="false")


@pytest.mark.parametrize("wavelet", ["legendre", "cdf44"])
def test_the_scale_of_a_vector_covers_its_components(wavelet, tmp_path):
    fields = {"ux": SERIES, "uy": SERIES[::-1], "p": SERIES**2}
    options = {"wavelet": wavelet, "tolerance": 0, "modes": 3, "fields": list(fields)} | (
        {"block_size": 17} if wavelet == "cdf44" else {}
    )
    scaled = streampod.pod(fields, tmp_path / "scaled", scale={"u": 2}, **options)
    by_hand = streampod.pod(fields | {"ux": 2 * SERIES, "uy": 2 * SERIES[::-1]}, tmp_path / "by hand", **options)
    assert np.allclose(scaled.eigenvalues[:3], by_hand.eigenvalues[:3], rtol=1e-6)
