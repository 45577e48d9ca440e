"""This package handles arrays, parameters, saved state and threads for every other one."""
