"""Stored programs are never stale, and no fault of the store costs more than time."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odhaq_jax.engine import store
from odhaq_jax.engine.store_folder import StoreFolder

X = np.arange(3.0)
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs the owners and modes of POSIX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty store. JAX's own cache is kept from writing, as a program that it serves is not stored."""
    monkeypatch.setenv("ODHAQ_CACHE_DIR", str(tmp_path / "store"))
    before = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    yield tmp_path / "store"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def was_built(name="double", function=lambda x: 2 * x):
    """Fetch a program that doubles, check its answer, and say whether it had to be built."""
    builds = []

    def build():
        builds.append(name)
        return jax.jit(lambda arrays: function(*arrays)).lower((X,)).compile()

    np.testing.assert_array_equal(store.fetch(name, jax.devices()[0], build)((X,)), [0, 2, 4])
    return bool(builds)


@pytest.mark.versions
def test_a_program_is_built_once_and_no_setting_changes():
    settings, environment = dict(jax.config.values), dict(os.environ)
    assert [was_built(), was_built(), was_built("another")] == [True, False, True]
    assert (dict(jax.config.values), dict(os.environ)) == (settings, environment)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "9.9"),
        lambda patch: patch.setattr(store.jaxlib, "__version__", "9.9"),
        lambda patch: patch.setattr(store.scipy, "__version__", "9.9"),
        lambda patch: patch.setattr(sys, "version", "3.99"),
        lambda patch: patch.setattr(store, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["jax", "jaxlib", "scipy", "python", "processor", "flags"],
)
def test_other_surroundings_get_another_program(change, monkeypatch):
    was_built()
    change(monkeypatch)
    assert was_built()


def test_a_setting_of_jax_counts_unless_it_is_known_to_be_harmless():
    was_built()
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            assert was_built()
    with jax.log_compiles(), jax.default_device(jax.devices()[0]):
        assert not was_built()


def test_a_changed_package_gets_another_program(tmp_path, monkeypatch):
    def import_package(source):
        module.write_text(source)
        monkeypatch.setattr(store, "IMPORTED_AT", time.time())
        store._source_digest.cache_clear()

    module = tmp_path / "module.py"
    monkeypatch.setattr(store, "_PACKAGE", tmp_path)
    try:
        for source, is_new in [("a = 1", True), ("a = 2", True), ("a = 1", False)]:
            import_package(source)
            assert was_built() == is_new
        os.utime(module, (time.time() + 1,) * 2)  # It is edited while the process runs.
        assert was_built("later") and was_built("later")
        store._source_digest.cache_clear()
        assert was_built()
    finally:
        store._source_digest.cache_clear()


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:999] + data[1000:]])
def test_a_damaged_entry_is_replaced(damage, folder):
    was_built()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [was_built(), was_built()] == [True, False]


def test_a_whole_entry_that_does_not_load_is_replaced(folder):
    was_built()
    StoreFolder.of_user().write(next(folder.iterdir()).stem, b"no pickle")
    assert [was_built(), was_built()] == [True, False]


@given(st.binary(min_size=1, max_size=50), st.integers(0), st.integers(1, 255))
def test_no_changed_byte_and_no_other_name_is_read(entry, place, flip):
    with tempfile.TemporaryDirectory() as path:
        files, file = StoreFolder(Path(path), 1000), Path(path, "key.program")
        files.write("key", entry)
        shutil.copy(file, file.with_stem("other"))
        assert (files.read("key"), files.read("other")) == (entry, None)
        data = bytearray(file.read_bytes())
        data[place % len(data)] ^= flip
        file.write_bytes(data)
        assert files.read("key") is None


def refuse(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_full_disk_leaves_no_draft(folder, monkeypatch):
    monkeypatch.setattr(os, "replace", refuse(errno.ENOSPC))
    assert was_built() and was_built()
    assert list(folder.iterdir()) == []


def test_a_read_only_store_still_serves(monkeypatch):
    """The faults are injected, since no mode stops the superuser."""
    was_built()
    monkeypatch.setattr(tempfile, "mkstemp", refuse(errno.EROFS))
    monkeypatch.setattr(os, "utime", refuse(errno.EROFS))
    assert [was_built(), was_built("new"), was_built("new")] == [False, True, True]


def test_a_file_in_the_place_of_the_folder(folder):
    folder.write_text("mine")
    assert was_built() and folder.read_text() == "mine"


def test_an_error_of_the_build_is_the_callers():
    with pytest.raises(ZeroDivisionError):
        was_built(function=lambda x: 1 / 0)


@pytest.mark.versions
def test_a_program_that_calls_back_to_python_is_not_stored(folder):
    assert was_built(function=lambda x: jax.pure_callback(lambda y: 2 * y, x, x))
    assert not folder.exists()


@posix_only
def test_only_a_private_entry_is_loaded(folder, monkeypatch):
    was_built()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    assert [was_built(), was_built()] == [True, False]
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert was_built()


def test_the_least_recently_used_go_first(folder):
    files = StoreFolder(folder, 3500)
    for age, key in enumerate("cba"):
        files.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (1000 - age,) * 2)
    for name in ("notes.txt", "killed.program-draft"):
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (0, 0))
    files.read("a")
    files.write("d", bytes(1000))
    files.write("too large", bytes(4000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_the_bound_is_in_megabytes_and_zero_turns_the_store_off(monkeypatch):
    was_built()
    monkeypatch.setenv("ODHAQ_CACHE_MB", "2.5")
    assert StoreFolder.of_user().most_bytes == 2_500_000
    monkeypatch.setenv("ODHAQ_CACHE_MB", "0")
    assert was_built()
    for bad in ("1GB", "-1", "nan"):
        monkeypatch.setenv("ODHAQ_CACHE_MB", bad)
        with pytest.raises(ValueError, match="ODHAQ_CACHE_MB must be"):
            was_built()


def test_the_folder_follows_the_settings(monkeypatch):
    def location(of_jax=None, enabled=True):
        values = {"jax_compilation_cache_dir": of_jax, "jax_enable_compilation_cache": enabled}
        with monkeypatch.context() as patch:
            patch.setattr(type(jax.config), "values", values)
            files = StoreFolder.of_user()
        return files and files.path

    monkeypatch.setenv("ODHAQ_CACHE_DIR", "chosen")
    monkeypatch.setenv("XDG_CACHE_HOME", "caches")
    assert (location("jax"), location(enabled=False)) == (Path("chosen"), None)
    monkeypatch.delenv("ODHAQ_CACHE_DIR")
    assert location("jax") == Path("jax/odhaq-programs")
    assert location() == location("gs://bucket") == Path("caches/odhaq-jax/programs")


PROCESS = """
import jax, jax.numpy as jnp, numpy as np
from odhaq_jax.engine import store

matrix = np.array([[4, 2], [2, 10]], np.float32)
PROGRAMS = {
    "lapack": (0, lambda x: jnp.linalg.cholesky(x) + jnp.linalg.eigh(x)[0].sum(), [[16, 14], [15, 17]]),
    "first device": (0, lambda x: x * x + 1, [[17, 5], [5, 101]]),
    "second device": (1, lambda x: x * x + 1, [[17, 5], [5, 101]]),
}
for name, (index, function, answer) in PROGRAMS.items():
    def build():
        print(name)
        with jax.default_device(device):
            return jax.jit(lambda arrays: function(*arrays)).lower((matrix,)).compile()

    device = jax.devices("cpu")[index]
    result = store.fetch(name.split()[-1], device, build)((matrix,))
    np.testing.assert_allclose(result, answer, rtol=1e-6)
    assert result.devices() == {device}
"""
EVERY_PROGRAM = ["lapack", "first device", "second device"]


def start(**settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"} | settings
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROCESS], env=environment, **pipes)


def programs_built(process):
    out, err = process.communicate(timeout=300)
    assert (process.returncode, err) == (0, "")
    return out.splitlines()


@pytest.mark.versions
def test_two_processes_at_once_and_a_third_that_only_loads(folder):
    together = [start(), start()]
    assert {name for process in together for name in programs_built(process)} == set(EVERY_PROGRAM)
    assert [path.suffix for path in folder.iterdir()] == [".program"] * 3
    assert programs_built(start()) == []


@pytest.mark.versions
def test_a_program_out_of_the_cache_of_jax_is_not_stored(folder, tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert programs_built(start(**cache)) == EVERY_PROGRAM
    # Later JAX serves the second device from the first's entry, so even this process meets a program from its cache.
    compiled = list((tmp_path / "jax").glob("*-cache"))
    assert len(list(folder.iterdir())) == len(compiled) >= 2
    shutil.rmtree(folder)
    assert programs_built(start(**cache)) == EVERY_PROGRAM
    assert not folder.exists()
