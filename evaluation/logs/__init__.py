"""From a file to a `Log`, and nothing else."""
