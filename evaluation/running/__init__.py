"""Who runs, where, and what is kept: entrants, jobs, keys and the store."""
