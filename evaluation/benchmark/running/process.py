"""Settings for a process that is all ours: the command line's, or a worker's."""

import atexit
import gc
import os

# Bytes: just below the most that the C library of Linux will take a hint from.
_LARGE_BLOCK_BYTES = 30 * 2**20
# New objects between two searches for cycles. Python's 700 makes imports a tenth slower.
_GC_THRESHOLD = 50_000


def tune_process() -> None:
    """Best before NumPy is imported, whose idle threads would spin on the other cores."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Once a large block has been freed, malloc keeps smaller ones, which spares page faults.
    bytes(_LARGE_BLOCK_BYTES)
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # or Python would end with half a second's search for cycles
