"""Likelihoods of records that do not show the whole state exactly."""
