"""From a log to the plants that it allows, and to what it cannot show."""
