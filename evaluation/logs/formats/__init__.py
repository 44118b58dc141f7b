"""One module per kind of file, each giving a `Table`."""
