"""Seeded series, and the textbook formulas on dense arrays that the analyses are held against."""

import numpy as np
import scipy.ndimage
import scipy.signal

import streampod

DT = 0.1
FREQUENCIES, GROWTH_RATES = np.array([0.4, 1.3, 2.9]), np.array([-0.05, -0.2, 0.03])


def waves(count=60, shape=(20, 24), noise=0.0, mean=0.0, seed=0):
    """Three travelling waves that decay or grow, on a mean that varies in space."""
    y, x = np.meshgrid(*(np.arange(length) / length for length in shape), indexing="ij")
    t = DT * np.arange(count)[:, None, None]
    series = mean * (1 + 0.3 * np.cos(2 * np.pi * x) * np.sin(2 * np.pi * y))
    for k, (frequency, rate) in enumerate(zip(FREQUENCIES, GROWTH_RATES, strict=True), 1):
        phase = 2 * np.pi * (k * x - frequency * t) + k
        series = series + np.exp(rate * t) * np.cos(phase) * (1.5 + np.sin(2 * np.pi * k * y)) / k
    return series + noise * np.random.default_rng(seed).standard_normal(series.shape)


def stored(data, folder, **options):
    """Lossless, unless the options say otherwise."""
    defaults = {"dt": DT} | ({} if "error" in options else {"modes": 4, "tolerance": 0})
    return streampod.pod(data, folder / "out", threads=1, **defaults | options)


def columns(data, roots=1.0):
    """(space, time), scaled so that the plain dot product is streampod's inner product for one field."""
    flat = (np.asarray(data) * roots).reshape(len(data), -1)
    used = ~np.isnan(flat[0])
    volume = np.broadcast_to(np.square(roots), np.shape(data)[1:]).reshape(-1)[used].sum()
    return flat[:, used].T / np.sqrt(volume)


def paired(found, expected):
    """For each expected eigenvalue, the place of the nearest that was found."""
    places = abs(expected[:, None] - found).argmin(axis=1)
    assert len(set(places)) == len(expected) == len(found)
    return places


def aligned(found, expected):
    """The columns of `found`, each turned to the phase of its partner."""
    return found * np.sign(np.sum(found.conj() * expected, axis=0))


def dense_dmd(matrix, rank):
    """Eigenvalues, modes times amplitudes, and residuals."""
    left, singular, right = np.linalg.svd(matrix[:, :-1], full_matrices=False)
    images = matrix[:, 1:] @ right[:rank].T / singular[:rank]
    eigenvalues, vectors = np.linalg.eig(left[:, :rank].T @ images)
    modes = images @ vectors
    residuals = np.linalg.norm(modes - left[:, :rank] @ vectors * eigenvalues, axis=0)
    return eigenvalues, modes * np.linalg.lstsq(modes, matrix[:, 0])[0], residuals


def dense_spod(matrix, block, hop):
    """Eigenvalues (frequency, mode) and modes (frequency, space, mode)."""
    window = scipy.signal.get_window("hamming", block, fftbins=False)
    matrix = matrix - matrix.mean(axis=1, keepdims=True)
    starts = range(0, matrix.shape[1] - block + 1, hop)
    transforms = np.array([np.fft.rfft(matrix[:, s : s + block] * window / window.sum()) for s in starts]).T
    modes, singular, _ = np.linalg.svd(transforms, full_matrices=False)
    power = singular**2 / len(starts)
    power[1 : (block + 1) // 2] *= 2
    return power, modes


def dense_mpod(matrix, splits, taps, boundary, rank):
    """The coefficients' directions in time and their energies. `splits` are in cycles a snapshot."""
    count, edges = matrix.shape[1], [0, *splits, 0.5]
    values, vectors = [], []
    for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        kernel = scipy.signal.firwin(taps, [f for f in (low, high) if 0 < f < 0.5], pass_zero=low == 0, fs=1)
        _, singular, right = np.linalg.svd(scipy.ndimage.convolve1d(matrix, kernel, mode=boundary), full_matrices=False)
        bins = sum(low <= abs(f) <= high for f in np.fft.fftfreq(count))
        values += list(singular[:bins])
        vectors += list(right[:bins])
    directions = np.linalg.qr(np.array(vectors)[np.argsort(values)[::-1][:rank]].T)[0]
    energies = np.square(matrix @ directions).sum(axis=0) / count
    return directions[:, np.argsort(-energies)], np.sort(energies)[::-1]
