"""The solver for slopes on a regular grid. It fits one height for each pixel.

The method is described in docs/method.md. Its stages, and the files that hold them, are:

1. Arrange the slopes as images (`image`), and tell how they were taken (`stencil_choice`).
2. Integrate them to height increments between neighbouring pixels (`stencils`, `steps`, `rims`).
3. Find the least-squares heights (`least_squares`, `poisson`, `aggregation`, `edges`, `gaps`,
   `fried`).
4. Estimate the noise from the discrete curl (`curl`, `noise`, `scan_lines`).
5. Apply a Wiener filter to the discrete cosine transform of the heights (`wiener`, `smoothed`),
   except at small, sharp features (`spots`).
6. Correct the heights towards any that were measured directly (`known_heights`, `ties`).
7. Interpolate them by a cubic spline (`pixels`), and give it a covariance (`errors`).

`fit` runs these stages. `eligibility` says when the solver applies, and `binning` passes a smooth
surface on to the banded solver.
"""
