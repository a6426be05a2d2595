"""Picks a kernel for a model, adapts it in warm-up, and says when warm-up may end."""
