"""Sequential Monte Carlo from a prior to a posterior: far modes, and the evidence."""
