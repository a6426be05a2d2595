"""Models whose functions are linear and never switch: their reduction, rounding and kernel."""
