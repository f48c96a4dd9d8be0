"""From Monte Carlo series to replicas."""

import numpy as np
import pytest
from scipy.signal import lfilter

from sklearn_gradspline import block_jackknife
from sklearn_gradspline._inputs.autocorrelation import inefficiency
from sklearn_gradspline.exceptions import PoorFitWarning

from ..helpers import points


def test_jackknife_with_blocks_of_one_is_the_textbook_error():
    series = points(3, 40)
    result = block_jackknife([series], 40)
    np.testing.assert_allclose(result.sample_cov[0], np.cov(series.T) / 40)
    np.testing.assert_allclose(result.replicas[0, :, 0], series[1:].mean(axis=0))


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95])
def test_the_inefficiency_of_an_autoregressive_series(memory):
    """Short memories are summed lag by lag, and long ones by a Fourier transform."""
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(100_000, 2)), axis=0)
    np.testing.assert_allclose(inefficiency(series), (1 + memory) / (1 - memory), rtol=0.12)


def test_jackknife_allows_for_autocorrelation():
    rng = np.random.default_rng(0)
    series = [lfilter([0.1], [1, -0.9], rng.normal(size=4000 + i)) for i in range(300)]
    result = block_jackknife(series, 20)
    assert result.replicas.shape == (300, 1, 20)
    assert np.mean(result.sample_cov) == pytest.approx(1 / 4140, rel=0.1)


@pytest.mark.parametrize(
    ("series", "n_blocks", "message"),
    [
        ([points()], 1, "n_blocks"),
        ([points(), points(m=3)], 5, r"series\[1\] has 3 samples"),
        ([points(), points(3)], 5, "same D"),
        ([[1, 2, np.nan, 4]], 2, "row 2"),
        ([], 2, "empty"),
    ],
)
def test_bad_series(series, n_blocks, message):
    with pytest.raises(ValueError, match=message):
        block_jackknife(series, n_blocks)


def test_blocks_are_chosen_and_short_ones_are_warned_of():
    series = lfilter([0.1], [1, -0.9], np.random.default_rng(0).normal(size=(40, 6000)))
    chosen = block_jackknife(series)
    assert 10 <= chosen.replicas.shape[2] <= 30
    assert np.mean(chosen.sample_cov) == pytest.approx(1 / 6000, rel=0.15)
    with pytest.warns(PoorFitWarning, match="blocks are too short"):
        block_jackknife(series, 600)
