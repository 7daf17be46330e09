"""Transition densities of a jump diffusion in one dimension."""
