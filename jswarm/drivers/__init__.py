"""The one loop that runs any algorithm, and what surrounds it."""
