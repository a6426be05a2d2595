"""Statistics of arrays whose leading axes are (chain, draw). No module imports JAX."""
