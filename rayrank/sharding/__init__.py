"""Dividing a graph among groups."""
