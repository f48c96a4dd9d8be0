"""Solve one problem, whose space and weights are given."""
