"""Derivatives of expectations."""
