import os
import resource
import subprocess
import sys

import pytest

KERNEL = """
import json
from tomopy_mect.simd.compiling import kernel

@kernel
def square(x):
    return x * x

print(square(json.loads(input())))
"""


def run(folder, number=7, **options):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, folder / "own.py"],
        env=environment,
        input=str(number),
        capture_output=True,
        text=True,
        **options,
    )
    assert (done.returncode, done.stdout) == (0, f"{number**2}\n"), done.stderr
    return "compiling" in done.stderr


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_damaged_cache_is_built_anew(tmp_path, kind):
    (tmp_path / "own.py").write_text(KERNEL)
    run(tmp_path)
    (path,) = tmp_path.rglob(f"*.{kind}")
    whole = path.read_bytes()
    # Zeros within the machine code leave the pickle around it sound.
    path.write_bytes(whole[:20] if kind == "nbi" else whole[:300] + bytes(600) + whole[900:])
    assert [run(tmp_path), run(tmp_path)] == [True, False]


def test_processes_that_compile_at_once_do_not_swap_their_code(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    run(tmp_path)
    # The second process has looked before the first wrote its index, and the first is the last to write one.
    (index,) = tmp_path.rglob("*.nbi")
    written = index.read_bytes()
    index.unlink()
    run(tmp_path, 7.0)
    index.write_bytes(written)
    assert not run(tmp_path)


def test_a_full_disk_under_the_cache_stops_nothing(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    assert run(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
