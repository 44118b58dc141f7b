"""From a log to a controller that can be trusted: checks, fit, review and design."""
