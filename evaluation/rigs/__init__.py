"""A live plant: links, pacing, recording and running."""
