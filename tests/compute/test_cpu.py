"""What is particular to the CPU: memory, threads, and processors other than this one."""

import gc
import os
import subprocess
import sys
import threading
import tracemalloc
import weakref
from dataclasses import replace

import numpy as np
import pytest

from rtfmri.compute.cpu import threads
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.compute.cpu.buffers import Buffers
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.pipeline import Pipeline
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    mosaics,
    numbers,
    run_pipeline,
    server_thread,
    until,
    write_files,
)


def test_a_volume_allocates_nothing_that_grows_with_its_size(hands, outcome):
    study = validate({"glm": {"window_volumes": 20}})
    config = replace(load_study(study, HAND_EVENTS).run_config(), model=outcome.model)
    pipeline = Pipeline(config, CpuBackend(), hands[0].series)
    for volume in hands[:60]:
        pipeline.step(volume)
    tracemalloc.start()
    try:
        for volume in hands[60:65]:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            assert len(pipeline.step(volume).parts) == 3
            assert tracemalloc.get_traced_memory()[1] - before < 4 * len(
                pipeline.space.mask_indices
            )
    finally:
        tracemalloc.stop()


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    buffers = Buffers()
    first = buffers.empty(4, 5)
    address, view = first.ctypes.data, first.T[1:]
    del first
    assert not np.shares_memory(buffers.empty(4, 5), view)
    del view
    assert buffers.empty(20).ctypes.data == address


def test_memory_that_was_held_for_long_is_used_again_too():
    buffers = Buffers()
    held = buffers.empty(20)
    memory = weakref.ref(held.base)
    for _ in range(5000):
        buffers.empty(30)
    buffers.empty(40)
    del held
    assert buffers.empty(20).base is memory()


def test_the_number_of_threads_changes_no_digit(volumes, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_SHARE", 1000)
    backends, before = (CpuBackend(1), CpuBackend(3)), threading.active_count()
    one, three = (run_pipeline(each, volumes, events=SHORT_EVENTS) for each in backends)
    assert threading.active_count() > before
    assert numbers(one[1]) == numbers(three[1])
    for key, z_map in one[0].maps.items():
        np.testing.assert_array_equal(z_map.values, three[0].maps[key].values)


def test_a_mapping_beyond_the_kernels_is_refused():
    image = np.zeros((8, 8, 8), np.float32, "F")
    for stretch in (50, np.nan):
        with pytest.raises(ValueError, match="too far"):
            CpuBackend().resample(image, np.diag([stretch, 1, 1, 1.0]), image.shape)


def test_the_server_collects_garbage_only_between_volumes(tmp_path, export, volumes):
    callers = []

    def note(phase, info):
        callers.append(sys._getframe(1).f_code.co_name)

    with server_thread(tmp_path, {"scanner": {"volumes": 40}}, SHORT_EVENTS) as client:
        gc.callbacks.append(note)
        try:
            ballast = [[] for _ in range(5000)]
            write_files(export, mosaics(volumes))
            until(client, "run_end")
        finally:
            gc.callbacks.remove(note)
    assert ballast
    assert set(callers) == {"collect_if_due"}
    assert gc.isenabled()


@pytest.mark.slow
def test_the_kernels_work_without_wide_or_masked_instructions(tmp_path):
    script = """
from rtfmri.compute.array.backend import numpy_backend
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.processing.device.self_test import self_test
print(self_test(CpuBackend()).difference(self_test(numpy_backend())))
"""
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script], env=generic) == b"None\n"
