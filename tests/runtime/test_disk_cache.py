"""Compiled programs on disk."""

import os
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxtree as jt
from jaxtree.runtime import disk_cache

pytestmark = pytest.mark.newest_jax

NAMES = [f"{k:064x}" for k in range(4)]

SCRIPT = """
import jaxtree as jt
print(jt.price(jt.Vanilla("put", 100, 1), jt.Market(100, 0.05, 0.2), jt.Binomial(4)))
"""


@pytest.mark.slow
def test_the_library_keeps_programs_and_any_failure_is_a_miss(environment, tmp_path):
    def run(limit=resource.RLIM_INFINITY, **settings):
        env = environment | {"JAXTREE_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"} | settings
        script = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit},) * 2)" + SCRIPT
        done = subprocess.run([sys.executable, "-Bc", script], env=env, capture_output=True)
        assert float(done.stdout) == pytest.approx(5.0934, abs=1e-4)
        return b"measure_table" in done.stderr

    assert run(limit=1000) and list(tmp_path.iterdir()) == []  # as on a full disk
    assert run() and not run()
    (entry,) = tmp_path.iterdir()
    disk_cache.write(tmp_path, entry.name, b"a sound checksum, but not a program")
    assert run()
    other = str(not jax.config.jax_use_simplified_jaxpr_constants)  # its default varies with JAX
    assert run(JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS=other)
    run(JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS=other)


@pytest.mark.slow
def test_a_users_function_is_never_stored(tmp_path):
    with jt.configure(cache=tmp_path):
        jt.price(jt.Payoff(jnp.sqrt, 1), jt.Market(100, 0, 0.2), jt.Binomial(2))
        assert list(tmp_path.iterdir()) == []
        jt.price(jt.Vanilla("put", 100, 1), jt.Market(100, 0, 0.2), jt.Binomial(2, "tian"))
        assert len(list(tmp_path.iterdir())) == 1


def test_the_entries_used_longest_ago_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 350)
    (tmp_path / "notes.txt").write_text("not ours" * 100)
    for age, name in enumerate(NAMES[:3]):
        disk_cache.write(tmp_path, name, bytes(100))
        os.utime(tmp_path / name, (age, age))
    assert disk_cache.read(tmp_path, NAMES[0]) == bytes(100)
    disk_cache.write(tmp_path, NAMES[3], bytes(100))
    assert {path.name for path in tmp_path.iterdir()} == {*NAMES, "notes.txt"} - {NAMES[1]}


def test_what_others_can_write_to_is_refused(tmp_path):
    for name in NAMES[:2]:
        disk_cache.write(tmp_path, name, b"code")
    (tmp_path / NAMES[1]).chmod(0o666)
    assert [disk_cache.read(tmp_path, name) for name in NAMES[:2]] == [b"code", None]
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert disk_cache.read(tmp_path, NAMES[0]) is None
    disk_cache.write(tmp_path, NAMES[2], b"code")
    assert not (tmp_path / NAMES[2]).exists()


def test_the_key_follows_versions_and_settings(monkeypatch):
    def name():
        disk_cache._installation.cache_clear()
        return disk_cache.entry_name("a program", jax.devices()[0])

    names = [name()]
    with jax.default_matmul_precision("bfloat16"):
        names.append(name())
    with monkeypatch.context() as patch:
        patch.setattr(disk_cache.equinox, "__version__", "0.0")
        names.append(name())
    assert len(set(names)) == 3 and name() == names[0]
