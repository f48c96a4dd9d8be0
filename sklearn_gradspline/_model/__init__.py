"""One fit from start to finish. fit.py has the order of events, and each step has a file."""
