import os
import subprocess
import sys
import zlib

import pytest

from spatbin_jax.runtime.compile_cache import remove_damaged_entries

SCRIPT = """
import jax
from spatbin_jax.runtime.compile_cache import keep_compiled_code

keep_compiled_code()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: 2 * x)(21))
"""


def test_a_truncated_entry_is_compiled_and_saved_again(tmp_path):
    def run():
        environment = os.environ | {"SPATBIN_CACHE": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
        return done.stdout, done.stderr

    assert run() == ("42\n", "")
    (entry,) = tmp_path.glob("*lambda*-cache")
    remove_damaged_entries(tmp_path)
    assert entry.stat().st_size > 100
    os.truncate(entry, 100)
    assert run() == ("42\n", "")
    assert entry.stat().st_size > 100


@pytest.mark.parametrize("listing", [b"", b"\xff\x00jit_"])
def test_only_damaged_entries_are_removed(tmp_path, listing):
    sound = zlib.compress(bytes(range(256)))
    entries = {"sound": sound, "empty": b"", "short": sound[:-1], "zeroed": bytes(len(sound))}
    files = {f"jit_{name}-{'0' * 64}-cache": content for name, content in entries.items()}
    for name, content in (files | {"my-cache": b"notes", "checked-entries.txt": listing}).items():
        (tmp_path / name).write_bytes(content)
    remove_damaged_entries(tmp_path)
    assert {path.name.split("-")[0] for path in tmp_path.iterdir()} == {"jit_sound", "my", "checked"}
