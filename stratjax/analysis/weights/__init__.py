"""Reweighting, MBAR and volumes."""
