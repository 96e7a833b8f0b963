"""The rayrank command."""
