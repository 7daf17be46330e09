"""Starting values, optimisation and uncertainty."""
