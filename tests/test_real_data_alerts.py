"""Real runs raise the alerts that are true of them, and no others."""

import re

import pytest

from tests.inputs.scanner.test_vendors import CASES
from tests.support import codes, in_process, recorded_messages

pytestmark = pytest.mark.slow
MOVED = {"head_motion"}
RUNS = {
    "runs/objects/run-1_bold.nii.gz": ("run-1_events.tsv", MOVED),
    "runs/objects/run-2_bold.nii.gz": ("run-2_events.tsv", MOVED),
    "runs/localizer/bold.nii.gz": ("blocks_events.tsv", set()),
    "runs/haxby/run-01_1slice_bold.nii.gz": ("run-01_events.tsv", {"in_plane_only"}),
    "more/fieldmap-xa30/bold.nii.gz": (None, set()),
    "more/multiecho-a/rest_echo-1_bold.nii.gz": (None, set()),
    # Its first volume is 30 % brighter than the rest: it is not in the steady state.
    "more/multiecho-c/rest_echo-1_bold.nii.gz": (None, {"first_volume_bad", *MOVED}),
}


@pytest.mark.parametrize("run", RUNS)
def test_stored_runs(data, tmp_path, run):
    events, expected = RUNS[run]
    options = ("--events", (data / run).with_name(events)) if events else ()
    in_process("replay", data / run, "--out", tmp_path, *options)
    assert set(codes(recorded_messages(tmp_path))) == expected


# Warm-up volumes, diffusion scans, a second echo and a scan that was stopped.
TRUE_OF_EXPORTS = {
    "ge_dv24_realtime": {"first_volume_bad"},
    "philips_enh_r3": {"first_volume_bad"},
    "canon_classic_dwi": {"first_volume_bad"},
    "uih_grid_dwi": {"first_volume_bad"},
    "siemens_vd13_reversed": {"volume_unusable"},
    "siemens_vd13_multiecho": {"series_skipped"},
    "siemens_xa60_aborted": {"unreadable_file"},
}


@pytest.mark.parametrize("case", CASES)
def test_scanner_exports(data, tmp_path, capsys, case):
    in_process("replay", data / "scanner-formats" / case / "in", "--out", tmp_path)
    said = set(re.findall(r"\[(\w+)\]$", "".join(capsys.readouterr()), re.MULTILINE))
    assert said - MOVED == TRUE_OF_EXPORTS.get(case, set())
