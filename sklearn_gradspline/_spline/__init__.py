"""Layer 2: the space of tensor-product splines on the unit box, and its roughness penalty."""
