"""Is the record Markov? The Chapman-Kolmogorov test from the data alone, and delay embedding."""

from jaxfp.checks.markov.embedding import delay_embed
from jaxfp.checks.markov.result import MarkovTest
from jaxfp.checks.markov.scan import markov_test

__all__ = ["MarkovTest", "delay_embed", "markov_test"]
