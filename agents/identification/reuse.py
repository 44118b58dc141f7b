"""Let several methods share what each would fit to the same data, as those of a study do."""

import copy
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from agents.identification.dataset import Dataset

T = TypeVar("T")
_cache: ContextVar[dict[Hashable, Any] | None] = ContextVar("cache", default=None)
# A study goes through one dataset's methods before the next, and few of them fit it differently.
_MAX_ENTRIES = 4


@contextmanager
def reusing(cache: dict[Hashable, Any]) -> Iterator[None]:
    """Within the block, `reused` keeps its latest results there. Elsewhere it keeps none."""
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)


def reused(fit: Callable[..., T], dataset: Dataset, *arguments: Hashable) -> T:
    """fit(dataset, *arguments), for a function of the signals and the past window alone."""
    if (cache := _cache.get()) is None:
        return fit(dataset, *arguments)
    signals = [(s.shape, s.tobytes()) for experiment in dataset.experiments for s in experiment]
    key = (fit, *arguments, dataset.scaling.past, dataset.scaling.constant, *signals)
    if key not in cache:
        if len(cache) >= _MAX_ENTRIES:
            del cache[next(iter(cache))]
        cache[key] = fit(dataset, *arguments)
    return copy.deepcopy(cache[key])
