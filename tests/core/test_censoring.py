"""Counting censored volumes, and the alert for a run that has little else."""

from dataclasses import replace

import numpy as np
import pytest

from rtfmri.cli.status import StatusDisplay
from tests.support import codes, feedback, of_type, run_pipeline, sphere


def jolted(volumes, at):
    """Move the head by a voxel at each of some volumes, there and back in turn."""
    moves = np.isin([volume.index for volume in volumes], at).cumsum() % 2
    return [
        replace(volume, data=np.asfortranarray(np.roll(volume.data, move, axis=0)))
        for volume, move in zip(volumes, moves, strict=True)
    ]


def test_the_count_is_of_what_the_study_holds_and_of_what_never_came(cpu, hands):
    scan = jolted(hands[:20], at=[6, 12])
    scan[16] = replace(scan[16], data=0 * scan[16].data)
    del scan[7], scan[1]  # One within the volumes after a movement, and one that is skipped anyway.
    study = {"scanner": {"skip": 2}, "rois": {"motor": sphere()}}
    study["denoise"] = {"censor_fd_mm": 0.9, "censor_after": 2}
    _, messages = run_pipeline(cpu, scan, study)
    held = sum(reason in ("motion", "unusable") for reason in feedback(messages, "motor", "reason"))
    assert held == 6
    end = messages[-1]
    assert (end["censored"], end["censor_fd_mm"], end["still_s"]) == (held + 1, 0.9, 22.0)


@pytest.mark.parametrize(("moves", "alerts"), [(6, 0), (7, 1)])
def test_a_run_that_is_mostly_censored_ends_with_one_alert(cpu, hands, capsys, moves, alerts):
    _, messages = run_pipeline(cpu, jolted(hands[:12], at=range(5, 5 + moves)))
    assert codes(messages) == ["head_motion"] * moves + ["run_censored"] * alerts
    if alerts:
        text = of_type(messages, "alert")[-1]["text"]
        assert "7 of 12 (58 %): 7 with FD above 0.5 mm. Still data: 0.2 of 0.4 min." in text
    display = StatusDisplay(None)
    display.show(messages[-1] | {"run": "run-001"})
    display.refresh()
    assert f"Censored: {moves}, at an FD limit of 0.5 mm" in capsys.readouterr().out
