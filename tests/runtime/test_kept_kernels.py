import os
import subprocess
import sys
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spatbin_jax import SpatialProbit
from spatbin_jax.geometry.distances import Scales
from spatbin_jax.numerics.lapack import cholesky, solve_lower
from spatbin_jax.runtime import compile_cache
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.runtime.devices import over_blocks, own_devices, spread_over
from spatbin_jax.runtime.fingerprints import Indescribable, fingerprint

SCRIPT = """
import sys, jax, numpy as np
from spatbin_jax.numerics.lapack import cholesky, solve_lower
from spatbin_jax.runtime.compile_cache import keep_compiled_code
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import own_devices, map_over, spread_over

jax.config.update("jax_num_cpu_devices", 2)
if "command" in sys.argv:
    keep_compiled_code()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
before, compiled, mesh = dict(jax.config.values), [], own_devices(64)
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: compiled.append("backend_compile" in event))
rows = spread_over(mesh, np.array([[2, 4], [6, 8]], np.float32))
solved = quick_jit(map_over, (0, 1))(mesh, solve_lower, 2 * np.eye(2, dtype=np.float32), rows)
factor = quick_jit(cholesky.fun)(np.diag(np.float32([4, 9])))
assert np.asarray(solved).tolist() == [[1, 2], [3, 4]] and np.asarray(factor).tolist() == [[2, 0], [0, 3]]
assert jax.config.values == before
print("compiled" if any(compiled) else "loaded")
"""


def run(folder, *arguments):
    environment = os.environ | {"SPATBIN_CACHE": str(folder)}
    done = subprocess.run([sys.executable, "-c", SCRIPT, *arguments], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPATBIN_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


def test_a_later_process_loads_lapack_calls_and_shared_work(folder):
    assert [run(folder), run(folder)] == ["compiled", "loaded"]
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0, 0]


def test_code_that_came_from_jaxs_own_cache_is_saved_whole(folder):
    run(folder, "command")
    for entry in folder.glob("*-kernel"):
        entry.unlink()
    assert [run(folder, "command"), run(folder, "command")] == ["compiled", "loaded"]


def test_each_form_of_call_agrees_with_plain_jit(folder):
    ones = np.ones(4, np.float32)
    forms = [ones, ones[:2], ones.astype(np.int32), jnp.ones(4, np.float32), spread_over(own_devices(64), ones)]
    for _ in range(2):
        kernel = host_jit(over_blocks, 0)
        for wide in (False, True):
            for function in (jnp.sin, jnp.exp):
                for form in forms[: 5 if function is jnp.exp else 1]:
                    with jax.enable_x64(wide):
                        found, expected = kernel(function, form), jax.jit(over_blocks, static_argnums=0)(function, form)
                    np.testing.assert_array_equal(found, expected, strict=True)
        # NumPy's array and JAX's share their code.
        assert len(list(folder.iterdir())) == 10


@pytest.mark.parametrize("damage", [lambda content: content[:200], lambda content: content[:-9] + bytes(9), None])
def test_a_damaged_entry_is_replaced(folder, damage):
    host_jit(solve_lower)(np.eye(2), np.ones(2))
    (entry,) = folder.iterdir()
    if damage:
        entry.write_bytes(damage(entry.read_bytes()))
    else:
        compile_cache.write_entry(entry, b"whole, but not code")
    np.testing.assert_array_equal(host_jit(solve_lower)(2 * np.eye(2), np.ones(2)), 0.5)
    assert len(compile_cache.read_entry(entry)) > 1000


def test_users_functions_and_traced_calls_are_not_kept(folder):
    assert host_jit(over_blocks, 0)(lambda x: 2 * x, np.ones(1)) == 2
    assert jax.eval_shape(host_jit(solve_lower), np.eye(2), np.ones(2)).shape == (2,)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("fault", ["writable", "owner", "file"])
def test_an_unfit_folder_is_refused_with_a_warning(folder, fault, monkeypatch):
    folder.touch() if fault == "file" else folder.mkdir(0o700)
    if fault == "writable":
        folder.chmod(0o770)
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="Compiled code is not kept in .*SPATBIN_CACHE"):
        np.testing.assert_array_equal(host_jit(solve_lower)(np.eye(2), np.ones(2)), 1)
    assert not list(folder.glob("*"))


def test_the_cap_removes_the_least_recently_used_of_both_kinds(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "MOST_BYTES", 3500)
    read, jaxs, idle, new, newer = (
        tmp_path / f"{number}-{'0' * 64}-{'cache' if number == 1 else 'kernel'}" for number in range(5)
    )
    (notes := tmp_path / "notes").write_bytes(bytes(9000))
    for age, path in enumerate([read, jaxs, idle]):
        compile_cache.write_entry(path, bytes(1000))
        os.utime(path, (age, age))
    assert compile_cache.read_entry(read) == bytes(1000)
    compile_cache.write_entry(new, bytes(1000))
    assert set(tmp_path.iterdir()) == {notes, read, idle, new}
    compile_cache.write_entry(newer, bytes(1000))
    assert set(tmp_path.iterdir()) == {notes, read, new, newer}


def test_fingerprints_tell_values_apart_and_repeat():
    def values():
        plain = [1, 1.0, True, "1", (1.0, 2.0), Scales(1.0, 2.0), np.ones(2), np.zeros(2), own_devices(64), cholesky]
        functions = [partial(solve_lower, transposed=side) for side in (False, True)]
        trees = [jax.tree.structure(tree) for tree in ({"a": 1}, {"b": 1}, [1], Scales(1, 2))]
        return [*plain, *functions, *trees, SpatialProbit(), SpatialProbit(smoothness=1.5)]

    first = list(map(fingerprint, values()))
    assert first == list(map(fingerprint, values())) and len(set(first)) == len(first)


def test_fingerprints_follow_settings_and_flags(monkeypatch):
    found = {fingerprint()}
    with jax.default_matmul_precision("highest"):
        found.add(fingerprint())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len(found | {fingerprint()}) == 3


@dataclass(frozen=True)
class Own(SpatialProbit):
    pass


@pytest.mark.parametrize("value", [Own(), lambda: 0, partial(solve_lower, run), object()])
def test_users_own_objects_have_no_fingerprint(value):
    with pytest.raises(Indescribable):
        fingerprint(value)
