"""A free-energy map over two angles, from made-up mean forces with gaps on the barriers."""

from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_gradspline import GradientSplineRegressor, SurfaceDisplay


def free_energy(phi, psi):
    """Return F in kJ/mol, and its gradient."""
    value = 8 * np.cos(2 * phi) + 6 * np.sin(phi + psi) + 4 * np.cos(2 * psi) + 5 * np.sin(phi)
    coupling = 6 * np.cos(phi + psi)
    return value, np.c_[
        -16 * np.sin(2 * phi) + coupling + 5 * np.cos(phi), coupling - 8 * np.sin(2 * psi)
    ]


rng = np.random.default_rng(0)
angles = rng.uniform(-np.pi, np.pi, (900, 2))
angles = angles[free_energy(*angles.T)[0] < 8]  # a simulation seldom climbs higher
truth, forces = free_energy(*angles.T)
X = pd.DataFrame(angles, columns=["φ", "ψ"])

model = GradientSplineRegressor(boundary="periodic", bounds=[(-np.pi, np.pi)] * 2)
model.fit(X, rng.normal(forces, 2.0), sample_cov=2.0**2)
print(f"χ²/dof = {model.chi2_ / model.dof_:.2f}")
print(f"RMS error at the points: {np.std(model.predict(X) - truth):.2f} kJ/mol")

Path("output").mkdir(exist_ok=True)
SurfaceDisplay.from_estimator(model, X).figure_.savefig("output/periodic_map.png", dpi=110)
