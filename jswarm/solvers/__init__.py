"""One call from a function to its answer."""
