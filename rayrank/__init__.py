"""PageRank with a true error bound, and an emulator of asynchronous networks on Ray."""
