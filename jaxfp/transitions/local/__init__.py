"""Passage densities of one variable whose coefficients change with time or with inputs."""
