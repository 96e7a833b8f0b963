"""Users' files: the graph readers, rank files, and folders of many files."""
