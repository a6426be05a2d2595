"""Markov kernels. Each step is a pure function of one chain."""
