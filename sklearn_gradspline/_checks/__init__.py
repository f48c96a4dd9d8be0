"""Judge a finished fit, and put each reason to doubt it into words."""
