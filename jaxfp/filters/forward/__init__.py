"""The likelihood of a one-dimensional record with Gaussian measurement error."""
