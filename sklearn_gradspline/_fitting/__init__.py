"""One fit from start to finish: settings and measurements in, a surface out."""
