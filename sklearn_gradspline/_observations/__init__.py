"""Observations: linear functionals of the surface, each with a target and a weight."""
