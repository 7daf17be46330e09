"""The Euler approximation: a likelihood of its own, and the start of the exact ones."""
