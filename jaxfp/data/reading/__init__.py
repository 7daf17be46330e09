"""From a file as people have it to a `Table`: bytes, layout, cells, columns, times."""
