"""The cubature filter, for nonlinear models with hidden variables."""
