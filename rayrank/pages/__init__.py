"""The engine that makes every page a node of the emulated network, and the pages' programs."""
