"""From a controller to C."""
