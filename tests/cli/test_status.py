"""What the terminal says of a run."""

from dataclasses import replace

import numpy as np

from tests.support import codes, in_process, recorded_messages, save_4d


def test_a_flood_of_warnings_is_counted(tmp_path, volumes, capsys):
    shifted = [replace(each, data=np.roll(each.data, each.index % 2, 1)) for each in volumes[:16]]
    in_process("replay", save_4d(tmp_path / "bold.nii", shifted), "--out", tmp_path / "out")
    said = capsys.readouterr().err
    assert codes(recorded_messages(tmp_path / "out")).count("head_motion") == 15
    assert said.count("The head moved") == 10
    assert "15 in all. [head_motion]" in said
