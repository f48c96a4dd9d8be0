"""Spline spaces in the unit box, their penalty, and linear functionals on them."""
