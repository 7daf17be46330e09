"""Is the record Markov? The Chapman-Kolmogorov test from the data alone, and delay embedding."""
