"""Whatever a caller has, such as a path, a table or a mapping, made into a graph or a problem."""
