"""The noise model: its terms, and the leave-one-out residuals from which they are estimated."""
