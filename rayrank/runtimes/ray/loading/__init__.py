"""Graphs in many files, loaded by Ray tasks so that no process holds the whole."""
