"""From data to a predictor: Hankel data, coordinates, one-step models, recursive learning."""
