"""The step test that finds its own sizes, holds and end."""
