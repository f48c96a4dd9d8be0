"""The user's arrays and names, checked and brought to one form each."""
