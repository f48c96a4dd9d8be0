"""Layer 4: a fitted surface, and every quantity and error that follows from it."""
