"""Choose among problems: the nodes, the smoothing and the noise levels."""
