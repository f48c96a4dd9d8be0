"""Layer 5: the estimators, the only code that knows scikit-learn's protocol."""
