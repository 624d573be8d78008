import os
import time

import numpy as np
import pytest
from scipy import sparse

import eustace
from eustace.runtime import disk_cache

calls = []


@disk_cache.remembered
def doubled(values, grid=None):
    calls.append(values)
    return 2 * values, sparse.csr_array(values[None])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EUSTACE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(disk_cache, "LEAST_SECONDS", 0)
    calls.clear()
    return tmp_path / "cache"


def test_an_entry_serves_only_the_same_arguments_on_the_same_processor(monkeypatch):
    values = np.arange(5.0)
    first, again = doubled(values), doubled(values.copy())
    assert len(calls) == 1 and again[0].tobytes() == first[0].tobytes() and not (again[1] != first[1]).nnz
    assert doubled(values.view(np.int64))[0].dtype == np.int64 and doubled(values, 1) and len(calls) == 3
    monkeypatch.setattr(disk_cache, "get_host_cpu_name", lambda: "another")
    monkeypatch.setattr(disk_cache, "_circumstances", disk_cache._circumstances.__wrapped__)
    doubled(values)
    assert len(calls) == 4


def test_any_damage_is_noticed_and_mended(folder):
    values = np.arange(5.0)
    doubled(values)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for place in range(0, len(whole), 7):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            twice, matrix = doubled(values)
            assert twice.tolist() == [0, 2, 4, 6, 8] and matrix.toarray().tolist() == [values.tolist()]
    before = len(calls)
    assert doubled(values) and len(calls) == before > 100


def test_the_longest_unused_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv("EUSTACE_CACHE_GB", "0.00005")
    folder.mkdir()
    (folder / "notes.arrays").write_bytes(bytes(100_000))
    for number in (1, 2, 1, 3, 1):
        doubled(np.full(1000, float(number)))
        time.sleep(0.02)
    doubled(np.ones(100_000))
    assert [each[0] for each in calls] == [1, 2, 3, 1] and len(list(folder.iterdir())) == 3


def test_an_entry_that_another_job_is_writing_is_left_to_it_unless_it_died(folder):
    doubled(np.ones(3))
    (path,) = folder.iterdir()
    scratch = path.rename(path.with_suffix(".partial"))
    doubled(np.ones(3))
    assert list(folder.iterdir()) == [scratch]
    os.utime(scratch, (0, 0))
    doubled(np.ones(3))
    assert list(folder.iterdir()) == [path]


def test_a_folder_that_cannot_be_written_or_a_limit_of_zero_costs_only_time(folder, monkeypatch):
    folder.write_text("a file is in the way")
    assert doubled(np.ones(1))[0] == 2
    folder.unlink()
    monkeypatch.setenv("EUSTACE_CACHE_GB", "0")
    assert doubled(np.ones(1))[0] == 2 and not folder.exists()
    monkeypatch.setenv("EUSTACE_CACHE_GB", "lots")
    with pytest.raises(eustace.EustaceError, match="EUSTACE_CACHE_GB must be"):
        doubled(np.ones(1))
