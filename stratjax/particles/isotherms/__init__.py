"""ln Z(n) for every number of spheres, by transition-matrix Monte Carlo (Errington, 2003)."""
