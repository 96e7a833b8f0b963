"""What a run or a sweep leaves behind, and how it is stored."""
