"""The models that `discover` chooses among, the moves between them, and the search."""
