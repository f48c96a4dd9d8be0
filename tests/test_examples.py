"""Every example, and the code in the manual."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from examples import ising

from .io.test_colvars import write_grids

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path), "1"])
    runpy.run_path(str(path), run_name="__main__")
    assert list(Path("output").glob("*.png"))
    printed = capsys.readouterr().out.encode("cp1252")  # as a Windows console must
    assert not re.search(rb"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_manual(page, tmp_path):
    """A page's blocks run in order, as one program."""
    for path in write_grids(tmp_path):
        path.rename(path.with_stem("run"))
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": "__main__"})


def test_the_transfer_matrix_against_a_sum_over_states(monkeypatch):
    monkeypatch.setattr(ising, "L", 3)
    spins = (1 - 2 * (np.arange(512)[:, None] >> np.arange(9) & 1)).reshape(-1, 3, 3)
    bonds = spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))
    log_z = np.log(np.exp((0.4 * bonds + 0.2 * spins).sum(axis=(1, 2))).sum())
    assert ising.exact_log_z(0.4, 0.2) == pytest.approx(log_z)


def test_ising_log_z_is_within_errors():
    pulls = np.array([ising.analyse(seed)[-1] for seed in range(6)])
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.4
    assert np.abs(pulls).max() < 4
