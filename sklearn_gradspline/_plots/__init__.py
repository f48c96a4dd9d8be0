"""Layer 6: displays in scikit-learn's style. matplotlib is imported only to draw."""
