"""Any biased run: arrays, PLUMED's hills, and GROMACS' pull files."""

import numpy as np
import pytest
from scipy.signal import lfilter

from sklearn_gradspline import io
from sklearn_gradspline._inputs.domain import Domain
from sklearn_gradspline.exceptions import InputWarning, PoorFitWarning, UnsampledWarning
from sklearn_gradspline.io._hill_sums import Hills, bias_at

from .. import real_data
from ..metadynamics import RUNS, Run, ring
from ..real_data import fitted
from ..windows import UMBRELLAS

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
RUN = Run(ring, 1, True, 400)
ROWS = RUN.simulate(0)


def read(tmp_path, *texts, **options):
    for i, text in enumerate(texts):
        (tmp_path / f"HILLS.{i}").write_text(text)
    return io.read_hills(sorted(tmp_path.glob("HILLS.*")), **options)


@pytest.mark.parametrize("D", [1, 2, 3])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_bias_against_a_sum_over_all_pairs(D, periodic):
    rng, run = np.random.default_rng(0), Run(ring, D, periodic, 0)
    X, heights, times = (
        rng.uniform(-np.pi, np.pi, (600, D)),
        rng.uniform(0.5, 1, 600),
        np.arange(600.0),
    )
    domain = Domain(np.tile([-np.pi, np.pi], (D, 1)), np.full(D, periodic))
    bias = bias_at(Hills(times, X, 0 * X + 0.3, heights, 0 * times), times, X, domain)
    bells = np.tril(run.bells(X, X), -1) * heights
    slopes = -np.einsum("ij,ijd->id", bells, domain.shortest(X[:, None] - X)) / 0.3**2
    for found, exact in ((bias[:, 0], bells.sum(axis=1)), (bias[:, 1:], slopes)):
        assert np.std(found - exact) < 0.02 * np.std(exact)


def test_hills_beat_their_own_sum(tmp_path):
    ours, summed, coverage = np.mean(
        [RUNS["1-D"].trial(s, tmp_path / "H") for s in range(6)], axis=0
    )
    assert ours < 0.8 * summed
    assert coverage > 0.85


@real_data.needed
@pytest.mark.parametrize(("count", "target"), [(1000, 0.65), (2000, 0.3), (4000, 0.2)])
def test_a_real_run(count, target, tmp_path):
    assert real_data.metadynamics(count, tmp_path) < target


def test_the_header_gives_the_period_and_the_heights_kT(tmp_path):
    data = read(tmp_path, RUN.text(ROWS))
    assert (data.names, data.params["boundary"]) == (["phi"], ["periodic"])
    assert data.kT == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("clock", [0, 150])
def test_a_restart_changes_nothing(tmp_path, clock):
    later = ROWS[150:] - np.eye(5)[0] * clock
    restarted = read(tmp_path, RUN.text(ROWS[:150]) + RUN.text(later))
    np.testing.assert_allclose(restarted.grads, read(tmp_path, RUN.text(ROWS)).grads, atol=0.01)


def test_walkers_in_one_file_or_several(tmp_path):
    rows = RUN.simulate(0, walkers=2)
    together = read(tmp_path, RUN.text(rows))
    apart = read(tmp_path, RUN.text(rows[::2]), RUN.text(rows[1::2]))
    np.testing.assert_allclose(apart.grads, together.grads, atol=0.01)
    (tmp_path / "HILLS.1").unlink()
    with pytest.raises(ValueError, match="every walker"):
        read(tmp_path, RUN.text(rows[::2]))


def test_a_colvar_file_does_not_count_the_hills_twice(tmp_path):
    np.savetxt(tmp_path / "COLVAR", ROWS[:, :2], header="! FIELDS time phi", comments="#")
    both = read(tmp_path, RUN.text(ROWS), colvar=tmp_path / "COLVAR")
    np.testing.assert_allclose(
        both.sample_cov, read(tmp_path, RUN.text(ROWS)).sample_cov, atol=1e-6
    )


PLAIN = np.c_[ROWS[:, :3], np.ones((400, 2)) * [0.1, -1]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RUN.text(ROWS[100:]), {}, "earlier hills"),
        (RUN.text(PLAIN[100:]), {"kT": 1}, "earlier hills"),
        (RUN.text(PLAIN), {}, "Give kT"),
        (RUN.text(ROWS), {"kT": 4.184}, "show 1"),
        (RUN.text(ROWS).replace("false", "true"), {}, "multivariate"),
        (RUN.text(ROWS).replace("multivariate false", "kerneltype triangular"), {}, "triangular"),
        (RUN.text(ROWS).replace("FIELDS time", "FIELDS"), {}, "one name for each column"),
    ],
    ids=range(7),
)
def test_hills_that_cannot_be_read(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


def test_a_cut_line_is_dropped(tmp_path):
    with pytest.warns(InputWarning, match="cut short"):
        cut = read(tmp_path, RUN.text(ROWS)[:-30])
    np.testing.assert_allclose(cut.grads, read(tmp_path, RUN.text(ROWS[:-1])).grads)


def test_errors_allow_for_autocorrelation():
    """S = x² / 2 under a bias of x² / 2, sampled by a slow process."""
    pulls = []
    for rng in map(np.random.default_rng, range(25)):
        x = lfilter([np.sqrt((1 - 0.95**2) / 2)], [1, -0.95], rng.normal(size=5000))[200:]
        step, std = fitted(io.from_biased(x, x, kT=1)).predict_difference(
            [[-1], [0]], [[1], [1]], True
        )
        pulls.append((step - [0, 0.5]) / std)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


def test_three_axes_and_unvisited_ground():
    x = np.random.default_rng(0).normal(0, 0.5, (6000, 3))
    model = fitted(io.from_biased(x, 3 * x, kT=1))
    with pytest.warns(UnsampledWarning, match="1 of the 2 points of X_to"):
        step, std = model.predict_difference([[0, 0, 0]], [[0.5] * 3, [1.5] * 3], True)
    assert abs(step[0] - 0.375) < 3 * std[0] < 0.4
    assert model.surface_.sampled(np.array([[0.5] * 3, [1.5] * 3])).tolist() == [True, False]


def test_shapes_must_match():
    with pytest.raises(ValueError, match="differ in shape"):
        io.from_biased(np.arange(20.0), np.arange(19.0), kT=1)


def write_pull(folder, degrees=False):
    """Write the windows on a ring, with the labels and units of GROMACS 2022."""
    umbrella, paths = UMBRELLAS["1-D, periodic"], ([], [])
    for i, (x, centre) in enumerate(zip(umbrella.simulate(0), umbrella.centers, strict=True)):
        force = -umbrella.spring * ((x - centre + np.pi) % (2 * np.pi) - np.pi)
        label = "Position (nm, deg)" if degrees else "Position (nm)"
        heads = (
            f'@    title "Pull COM"\n@    yaxis  label "{label}"\n'
            '@ s0 legend "1"\n@ s1 legend "1 ref"',
            '@    title "Pull force"',
        )
        columns = np.c_[np.degrees(x) if degrees else x, 0 * x + centre], force
        for kind, head, table, own in zip("xf", heads, columns, paths, strict=True):
            own.append(folder / f"w{i}_pull{kind}.xvg")
            np.savetxt(
                own[-1], np.c_[np.arange(len(x)), table], "%.6f", "\t", header=head, comments=""
            )
    return paths


@pytest.mark.parametrize("degrees", [False, True])
def test_pull_files(tmp_path, degrees):
    period, x = 360 if degrees else 2 * np.pi, np.linspace(0, 1, 50)[:, None]
    model = fitted(io.read_pull(*write_pull(tmp_path, degrees), kT=1, period=period, start=50))
    assert (
        np.std(model.predict(period * x) - UMBRELLAS["1-D, periodic"].function(2 * np.pi * x))
        < 0.35
    )


def test_pull_files_that_do_not_fit_together(tmp_path):
    x, f = write_pull(tmp_path, degrees=True)
    for arguments, period, message in (
        ((f, x), 360, "Swap"),
        ((x, f[::-1]), 360, "same order"),
        ((x, f[1:]), 360, "one of each"),
        ((x, f), None, "period=360"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_pull(*arguments, kT=1, period=period)
    with pytest.warns(PoorFitWarning, match="kcal"):
        io.read_pull(x, f, kT=1 / 4.184, period=360)
