"""Tests of the model and of the Markov assumption."""
