"""Layer 3: from observations and a spline space to coefficients and their precision."""
