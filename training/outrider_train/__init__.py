"""Trains Outrider's speculators. `outrider train` writes a job, and runs this package on it."""
