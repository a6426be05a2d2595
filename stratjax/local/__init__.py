"""Moves of a few spheres at a time, whose cost does not grow with the system."""
