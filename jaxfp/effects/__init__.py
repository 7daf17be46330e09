"""Random effects: an integral, over each series' own parameters, of any other likelihood."""
