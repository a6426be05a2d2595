"""Reads and rewrites traced programs, to find sparsity and to run fast on a CPU."""
