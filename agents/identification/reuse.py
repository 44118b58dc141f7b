"""Memoisation of model fits, so that several methods can share one fit to the same data.

A benchmark study fits many agents to each dataset, and several of them need the same averaged ARX
model. The study's worker turns the cache on with `reusing`, and the fitter goes through `reused`.
The key is the function, its arguments and the exact bytes of the data. When the cache is full, the
oldest entry is dropped.
"""

import copy
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from agents.identification.dataset import Dataset

T = TypeVar("T")
_cache: ContextVar[dict[Hashable, Any] | None] = ContextVar("cache", default=None)
# The cache holds at most this many fits. A study finishes one dataset's methods before it starts on
# the next, and few of them fit the data differently.
_MAX_ENTRIES = 4


@contextmanager
def reusing(cache: dict[Hashable, Any]) -> Iterator[None]:
    """Make `reused` keep its results in `cache` within a `with` block. Elsewhere it keeps none."""
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)


def reused(fit: Callable[..., T], dataset: Dataset, *arguments: Hashable) -> T:
    """Return fit(dataset, *arguments), as a deep copy of the cached result if a cache is on.

    `fit` may depend on the dataset only through its signals, their roles and timing, the length of
    its past window and whether it has a constant term, because the key holds nothing else.
    """
    if (cache := _cache.get()) is None:
        return fit(dataset, *arguments)
    signals = [(s.shape, s.tobytes()) for experiment in dataset.experiments for s in experiment]
    timing = dataset.has_feedthrough, dataset.control_task.inputs
    key = (fit, *arguments, dataset.scaling.past, dataset.scaling.constant, *timing, *signals)
    if key not in cache:
        if len(cache) >= _MAX_ENTRIES:
            del cache[next(iter(cache))]
        cache[key] = fit(dataset, *arguments)
    return copy.deepcopy(cache[key])
