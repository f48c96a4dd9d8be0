"""The regressor's parameters, checked against the data."""
