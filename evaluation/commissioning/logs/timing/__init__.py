"""Find a log's time column, and derive the sample time and the gaps from its time stamps.

Of `logs`, it imports only `table` and `units`.
"""
