"""Whether a run can be trusted, and its summary."""
