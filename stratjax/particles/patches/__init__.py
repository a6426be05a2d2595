"""Spheres with orientations, which bond only where their patches face each other."""
