"""The compiled programs that a process holds."""

import functools
import gc
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

import jaxl0
from jaxl0._families import Glm
from jaxl0._runtime import compiled, source, store


@pytest.fixture
def stored(monkeypatch, tmp_path):
    """An empty one, in a process that has compiled nothing and holds only two programs."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    fresh = functools.lru_cache(2)(compiled._executable.__wrapped__)
    monkeypatch.setattr(compiled, "_executable", fresh)
    return lambda: list(tmp_path.glob("jaxl0/*.program"))


def test_a_loop_over_shapes_holds_only_the_last_programs(stored, compilations):
    negated = compiled.compiled("sign")(lambda values, sign: sign(values))
    for size in (1, 2, 3, 3, 2):
        negated(np.ones(size), sign=jnp.negative)
    assert len(compilations) == 3
    negated(np.ones(1), sign=jnp.negative)
    assert len(compilations) == 4


def test_a_program_that_is_no_longer_held_is_freed(stored, monkeypatch):
    held, executable = [], compiled._executable

    def noted(call):
        held.append(weakref.ref(executable(call)))
        return held[-1]()

    monkeypatch.setattr(compiled, "_executable", noted)
    negated = compiled.compiled()(lambda values: -values)
    for size in (1, 2, 1, 3):
        negated(np.ones(size))
    gc.collect()
    assert [each() is not None for each in held] == [True, False, True, True]


@pytest.mark.slow
def test_no_program_that_holds_a_users_code_is_stored(stored):
    """A later process may have other code under the same name."""
    X, y = np.eye(3), np.array([1.0, 3.0, 2.0])
    squares = jaxl0.least_squares(X, y)
    ours = stored()

    def rule(squared_sizes, s):
        return jnp.arange(3) == 2

    settings = {"lipschitz": 1.0, "max_iter": 3}
    own_loss = jaxl0.erm(lambda z, y: (z - y) ** 2 / 2, X, y)
    assert jaxl0.solve(own_loss, 1, method="pg", **settings).support.tolist() == [1]
    own_rule = jaxl0.least_squares(X, y, pattern=rule)
    assert jaxl0.solve(own_rule, 1, method="pg", **settings).support.tolist() == [2]
    own_step = jaxl0.Method(lambda problem, state: jaxl0.pg_step(problem, state))
    assert jaxl0.solve(squares, 1, method=own_step, **settings).support.tolist() == [1]
    assert stored() == ours and len(ours) == 1
    assert compiled._is_ours(Glm) and not compiled._is_ours(type("Own", (), {}))


def test_no_program_is_stored_once_the_source_has_changed(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert store.entry("program")
    changed = dict.fromkeys(source._stamps(), (0, 0))
    monkeypatch.setattr(source, "_stamps", lambda: changed)
    assert store.entry("program") is None


def test_a_rehearsal_compiles_and_stores_without_running(stored, compilations):
    doubled, seen = compiled.compiled()(lambda values: 2 * values), []

    def twice(values):
        seen.extend([doubled(values).tolist(), doubled(values).tolist()])

    for _ in range(2):
        compiled.rehearse(twice, np.ones(2))
    assert seen == [[0, 0], [0, 0]] and len(compilations) == len(stored()) == 1
    assert doubled(np.ones(2)).tolist() == [2, 2] and len(compilations) == 1
