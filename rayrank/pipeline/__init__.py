"""The steps that `rank` and `run` share: load a graph, launch a job on it, gather the result."""
