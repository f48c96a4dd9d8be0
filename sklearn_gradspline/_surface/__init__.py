"""A fitted surface, and every quantity, error and draw that follows from it."""
