"""The private names of Numba's cache that jit.py patches, and what happens when one moves."""

import numba
import pytest
from numba.core import caching

from _fastkm_kernels import jit
from _fastkm_kernels.compiling import announced_by


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_no_patched_name_has_moved():
    """If this fails, kernels still work but are compiled in every process. Update jit.py."""
    assert jit.moved_names(numba.njit(cache=True)(doubled)) == []
    assert jit.without_references()


def test_numba_still_reads_the_patched_names(cache_folder, monkeypatch):
    def hits():
        compiled = jit.kernel(doubled)
        assert compiled(21) == 42
        return len(compiled.stats.cache_hits)

    assert [hits(), hits()] == [0, 1]

    (code,) = cache_folder.rglob("*.nbc")
    assert not code.name.endswith(".1.nbc")  # Numba's own first number

    code.write_bytes(b"damaged")
    assert [hits(), hits()] == [0, 1]

    monkeypatch.setattr(jit, "sources_digest", lambda: "those of another release")
    assert hits() == 0


def without(name):
    return lambda owner: delattr(owner, name)


def replacing(name, value):
    return lambda owner: setattr(owner, name, value)


@pytest.mark.parametrize(
    ("owner", "move"),
    [
        ("Cache", without("_cache_file")),
        ("Cache", replacing("load_overload", lambda sig, target_context, flags: None)),
        ("Cache", replacing("save_overload", lambda data, sig: None)),
        ("Cache", replacing("flush", None)),
        ("IndexDataCacheFile", without("_source_stamp")),
        ("IndexDataCacheFile", replacing("_data_name", lambda key: "name")),
    ],
    ids=["_cache_file", "load_overload", "save_overload", "flush", "_source_stamp", "_data_name"],
)
def test_kernels_are_not_cached_once_a_name_has_moved(cache_folder, monkeypatch, owner, move):
    original = getattr(caching, owner).__init__

    def of_a_later_numba(self, *arguments, **options):
        original(self, *arguments, **options)
        move(self)

    monkeypatch.setattr(getattr(caching, owner), "__init__", of_a_later_numba)
    assert jit.moved_names(numba.njit(cache=True)(doubled))
    compiled = jit.kernel(doubled)
    assert compiled(21) == 42
    assert compiled.targetoptions["nogil"]
    assert compiled.stats.cache_path is None
    assert not list(cache_folder.rglob("*.nb?"))


def test_compiling_is_announced_once_and_only_on_a_cold_cache():
    def announcements():
        heard = []
        with announced_by(lambda: heard.append(1)):
            compiled = jit.kernel(doubled)
            assert [compiled(1), compiled(1.5)] == [2, 3]
        return len(heard)

    assert [announcements(), announcements()] == [1, 0]
