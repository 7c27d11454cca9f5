"""What the terminal says of a run."""

import os
import sys
from dataclasses import replace

import numpy as np
import pytest

from tests.support import codes, in_process, only, recorded_messages, rtfmri, save_4d


def test_a_flood_of_warnings_is_counted(tmp_path, volumes, capsys):
    shifted = [replace(each, data=np.roll(each.data, each.index % 2, 1)) for each in volumes[:16]]
    in_process("replay", save_4d(tmp_path / "bold.nii", shifted), "--out", tmp_path / "out")
    said = capsys.readouterr().err
    assert codes(recorded_messages(tmp_path / "out")).count("head_motion") == 15
    assert said.count("The head moved") == 10
    assert "15 in all. [head_motion]" in said


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="memory is capped by RLIMIT_AS")
def test_running_out_of_memory_gives_no_traceback(tmp_path, volumes):
    import resource

    def cap_memory():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    in_process("replay", save_4d(tmp_path / "bold.nii", volumes[:3]), "--out", tmp_path / "out")
    os.truncate(only(tmp_path / "out", "*_messages.jsonl"), 3 * 2**30)
    options = {"status": 1, "preexec_fn": cap_memory, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
    done = rtfmri("replay", tmp_path / "out", "--out", tmp_path / "again", **options)
    assert "not enough memory" in done.stderr
