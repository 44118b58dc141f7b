"""One reader for each file format. Each returns a `Table` of named columns.

Of `logs`, it imports only `table`, `units` and `timing`.
"""
