"""Statistics of arrays whose leading axes are (chain, draw). NumPy alone."""
