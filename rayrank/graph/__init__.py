"""Graphs: how they are held, read, generated and split among groups."""
