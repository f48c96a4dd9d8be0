"""The measured data sets that may not be shipped, and how far fits are from their references."""

import os
from pathlib import Path

import numpy as np

from sklearn_gradspline import GradientSplineRegressor
from sklearn_gradspline.datasets import load_alchemical
from sklearn_gradspline.io import read_colvars

FOLDER = Path(os.environ.get("GRADSPLINE_DATA", Path(__file__).parents[2] / "shared" / "data"))
EABF = FOLDER / "eabf_2d"
LEGS = ("benzene_coulomb", "benzene_vdw", "abfe_ligand", "abfe_complex")


def alchemical(name):
    """Return the end-to-end ΔF and its error, then those of MBAR and the trapezoid."""
    leg = load_alchemical(name)
    model = GradientSplineRegressor().fit(leg.X, leg.grads, leg.sample_cov)
    change, std = model.predict_difference(leg.X[:1], leg.X[-1:], return_std=True)
    return change[0], std[0], leg.f_mbar[-1], leg.f_ti[-1]


def dialanine(**params):
    """Return the model, and its RMS distance from WHAM where F < 40 kJ/mol."""
    table = np.genfromtxt(FOLDER / "umbrella_dialanine/mean_forces.csv", delimiter=",", names=True)
    X, grads, sem = (np.c_[table[f"{p}phi"], table[f"{p}psi"]] for p in ("", "dA_d", "sem_"))
    model = GradientSplineRegressor(boundary="periodic", bounds=[(-np.pi, np.pi)] * 2, **params)
    model.fit(X, grads, sem**2)
    wham = np.loadtxt(FOLDER / "umbrella_dialanine/wham.out", usecols=(0, 1, 2))
    wham = wham[wham[:, 2] < 40]
    return model, np.std(model.predict(wham[:, :2]) - wham[:, 2])


def eabf(share=1.0, seed=0, absolute_sigma=False):
    """Return a model of a random share of the bins, and its RMS distance from Colvars."""
    grid = read_colvars(EABF / "eabf2dpbc.czar.grad", EABF / "eabf2dpbc.czar.count")
    rows = np.random.default_rng(seed).random(len(grid.X)) < share
    model = GradientSplineRegressor(
        boundary=grid.boundary, bounds=grid.bounds, absolute_sigma=absolute_sigma
    ).fit(grid.X[rows], grid.grads[rows], grid.sample_cov[rows])
    pmf = np.loadtxt(EABF / "colvars_poisson.czar.pmf")
    return model, np.std(model.predict(pmf[:, :2]) - pmf[:, 2])


def slopes(name):
    """Return the points and slopes of an optical measurement."""
    if name == "mirror_slopes":
        return np.hsplit(np.loadtxt(FOLDER / name / "dabam-004.dat", skiprows=4), 2)
    return np.hsplit(np.loadtxt(FOLDER / name / "slopes.csv", delimiter=",", skiprows=1), 2)
