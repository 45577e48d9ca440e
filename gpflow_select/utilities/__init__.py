"""Arrays, parameters, saved state and threads, for every other package."""
