"""The transition density from simulated paths, in any number of dimensions."""
