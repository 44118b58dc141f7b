"""Numba's cache only saves time: whatever happens to it, a compiled function still runs."""

import errno
import os
from pathlib import Path

import numba
import pytest

from ddpc_gym.compiling import compiled


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def cache_in_the_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def is_loaded(x=1.5):
    """Whether a fresh copy of the function comes from the cache. It must work either way."""
    function = compiled(double)
    assert function(x) == 2 * x
    return bool(function.stats.cache_hits)


def fill_the_disk(monkeypatch, suffixes):
    replace = os.replace

    def failing(source, target):
        if target.endswith(suffixes):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)


def test_a_damaged_cache_is_compiled_anew_and_healed():
    assert not is_loaded()
    for pattern in ("*.nbi", "*.nbc"):
        for damage in (lambda _: b"", lambda b: b[: len(b) // 2], lambda b: b[::-1]):
            (file,) = Path().rglob(pattern)
            file.write_bytes(damage(file.read_bytes()))
            assert not is_loaded() and is_loaded()


def test_garbled_code_in_a_sound_pickle_is_never_run():
    assert not is_loaded()
    (file,) = Path().rglob("*.nbc")
    file.write_bytes(file.read_bytes().replace(b"double", b"dooble"))
    assert not is_loaded() and is_loaded()


def test_a_function_runs_without_room_for_its_cache(monkeypatch):
    fill_the_disk(monkeypatch, (".nbi", ".nbc"))
    assert not is_loaded()


def test_a_half_saved_cache_never_gives_the_code_of_another_signature(monkeypatch):
    assert not is_loaded(3)
    next(Path().rglob("*.nbi")).unlink()
    fill_the_disk(monkeypatch, ".nbc")
    assert not is_loaded(1.5) and not is_loaded(1.5)
