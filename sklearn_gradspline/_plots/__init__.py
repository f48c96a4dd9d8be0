"""Displays in scikit-learn's style. matplotlib is imported only to draw."""
