"""From a plant's log to a controller: reading, diagnostics and fitting."""
