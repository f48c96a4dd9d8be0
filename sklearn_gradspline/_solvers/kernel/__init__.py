"""A product kernel among few observations: the rival of the sparse sum of terms."""
