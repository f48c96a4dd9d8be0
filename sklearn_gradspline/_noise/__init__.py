"""Test the stated errors against the data: outliers, noisy variances, shared noise, kinks."""
