"""Tangent spaces and projections, dense or banded behind one interface."""
