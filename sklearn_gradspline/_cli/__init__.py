"""The gradspline command: from files to a checked report."""
