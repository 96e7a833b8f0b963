"""A run's settings: each key declared once, checked, and read from a file."""
