"""Starting values and the optimiser's metric, from cheap surrogates of the likelihood."""
