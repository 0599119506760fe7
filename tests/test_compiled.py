"""The compiled programs that a process holds."""

import gc
import weakref

import jax
import numpy as np

from jaxl0 import _compiled, _source, _store


def test_programs_are_bounded_and_clear_caches_frees_them(monkeypatch):
    class Held:
        pass

    recent = _compiled._Recent(2)
    held = [weakref.ref(recent.get(key, Held)) for key in (0, 1, 0, 2)]
    gc.collect()
    assert [each() is not None for each in held] == [True, False, True, True]
    # Clearing JAX's own caches would make later tests compile again.
    assert recent in jax._src.util._caches


def test_a_loop_over_shapes_holds_only_the_last_programs(monkeypatch, compilations):
    monkeypatch.setattr(_compiled, "_PROGRAMS_KEPT", 2)
    negated = _compiled.compiled()(lambda values: -values)
    for size in (1, 2, 3, 3, 2):
        negated(np.ones(size))
    assert len(compilations) == 3
    negated(np.ones(1))
    assert len(compilations) == 4


def test_no_program_is_stored_once_the_source_has_changed(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _store.entry("program")
    changed = dict.fromkeys(_source._stamps(), (0, 0))
    monkeypatch.setattr(_source, "_stamps", lambda: changed)
    assert _store.entry("program") is None
