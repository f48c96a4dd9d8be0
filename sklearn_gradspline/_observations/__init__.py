"""Layer 1: checked input, then weighted observations in the unit box."""
