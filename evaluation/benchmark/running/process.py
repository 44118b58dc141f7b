"""Performance tuning of a process that ddpc-gym owns: the command line's, or a benchmark worker's.

The settings concern BLAS threads, the memory allocator and the garbage collector. They affect the
whole process, so the library never applies them to a user's own program.
"""

import atexit
import gc
import os

# This size in bytes is just below 32 MiB, the largest freed block to which glibc's malloc adapts
# its mmap threshold.
_LARGE_BLOCK_BYTES = 30 * 2**20
# The cyclic garbage collector runs after this many new objects. Python's default of 700 makes
# imports about 10% slower.
_GC_THRESHOLD = 50_000


def tune_process() -> None:
    """Limit OpenBLAS to one thread, and reduce page faults and garbage collection.

    Call this before NumPy is imported, or its idle BLAS threads will spin on the other cores.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # After freeing a large block, malloc keeps smaller ones for reuse, which spares page faults.
    bytes(_LARGE_BLOCK_BYTES)
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # skips half a second of garbage collection at exit
