"""Scenarios, runs, sweeps and stored results."""
