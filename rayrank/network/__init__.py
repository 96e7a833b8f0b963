"""Delay, loss and the other faults, shared by both runtimes."""
