"""The models that `discover` chooses among, and the record of those it has fitted."""
