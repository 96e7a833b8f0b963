"""PageRank in one process, on all cores, with a bound on its error."""
