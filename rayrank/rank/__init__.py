"""Ranking as fast as possible, in this process or on Ray."""
