"""The update rules that groups run."""
