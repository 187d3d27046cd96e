"""The kernels' cache: it never serves older code, and no trouble with it stops the work."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import qec_insitu

ROOT = str(Path(qec_insitu.__file__).parent.parent)

KERNEL = """
from qec_insitu.compiled import kernel
from factors import FACTOR

@kernel
def double(x):
    return FACTOR * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.fixture(autouse=True)
def project(tmp_path):
    (tmp_path / "doubling.py").write_text(KERNEL)
    (tmp_path / "factors.py").write_text("from base import FACTOR")
    (tmp_path / "base.py").write_text("FACTOR = 2")


def run_kernel(folder, first="", **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", f"{first}\nimport doubling"]
    return subprocess.run(
        command,
        cwd=folder,
        env=inherited | {"PYTHONPATH": ROOT} | environment,
        capture_output=True,
        text=True,
        check=True,
    )


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_kernel_cache_is_made_again(tmp_path, ending):
    run_kernel(tmp_path)
    (cached,) = tmp_path.rglob(f"*.{ending}")
    cached.write_bytes(cached.read_bytes()[:40])
    assert [run_kernel(tmp_path).stdout for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_kernels_run_with_no_place_for_a_cache(tmp_path):
    (blocker := tmp_path / "__pycache__").touch()  # A file in a folder's place stops even root.
    done = run_kernel(tmp_path, HOME=str(blocker), XDG_CACHE_HOME=str(blocker))
    assert (done.stdout, "NUMBA_CACHE_DIR" in done.stderr) == ("42 0\n", True)


def test_a_kernel_is_compiled_again_for_a_change_to_its_sources_alone(tmp_path):
    run_kernel(tmp_path)
    (tmp_path / "unrelated.py").write_text("FACTOR = 5")
    assert run_kernel(tmp_path).stdout == "42 1\n"
    (tmp_path / "base.py").write_text("FACTOR = 3")
    assert run_kernel(tmp_path).stdout == "63 0\n"
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_checked_kernels_have_a_cache_of_their_own(tmp_path):
    runs = [run_kernel(tmp_path, QEC_INSITU_CHECKED_KERNELS=switch).stdout for switch in "0101"]
    assert runs == ["42 0\n", "42 0\n", "42 1\n", "42 1\n"]


def test_a_save_that_fails_halfway_does_not_bring_old_code_back(tmp_path):
    run_kernel(tmp_path)
    (tmp_path / "base.py").write_text("FACTOR = 3")
    run_kernel(tmp_path, "from numba.core import caching; caching.IndexDataCacheFile._save_data = None")
    assert run_kernel(tmp_path).stdout == "63 0\n"


@pytest.mark.parametrize(
    "change",
    ["caching.CacheImpl.get_filename_base = lambda *_: 'kernel'", "del caching.CacheImpl.filename_base"],
    ids=["files named otherwise", "names hidden"],
)
def test_a_numba_whose_cache_is_unknown_keeps_nothing(tmp_path, change):
    done = run_kernel(tmp_path, f"from numba.core import caching; {change}")
    assert (done.stdout, "does not know the cache" in done.stderr) == ("42 0\n", True)
    assert not list(tmp_path.rglob("*.nb?"))


def test_a_terminal_is_told_of_compiling_and_only_then(tmp_path):
    terminal = "import sys; sys.stderr.isatty = lambda: True"
    assert ["Compiling" in run_kernel(tmp_path, terminal).stderr for _ in range(2)] == [True, False]
