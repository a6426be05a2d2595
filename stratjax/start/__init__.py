"""From what a user hands over to valid states, or to an error that says why not."""
