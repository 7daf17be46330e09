"""Transition densities: the protocol, the table that selects a method, and the methods."""
