"""The kernels that `sample` picks for spheres, one move to a file. `defaults.py` lists them."""
