"""From the user's coordinates to those of the surface: the chain rule."""
