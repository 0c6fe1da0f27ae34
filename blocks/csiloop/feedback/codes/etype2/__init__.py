"""The Release 16 enhanced Type II codebook, and a terminal's search of it."""
