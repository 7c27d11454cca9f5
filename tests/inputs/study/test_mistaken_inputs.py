"""Events and masks that read well and mean something else, beside sound ones that look alike."""

from datetime import timedelta

import nibabel as nib
import numpy as np
import openpyxl
import pytest

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.protocols.reading import read_protocol
from rtfmri.inputs.study.study import load_study
from tests.support import free_port, in_process, of_type, recorded_messages, save_4d

HEADER = ("onset", "duration", "trial_type")
RUN = [(10 + 22.5 * n, 12, name) for n, name in enumerate("abaabaabbcbbcacacb")]
NEXT_RUN = [(onset + 0.1, 12, name) for (onset, *_), name in zip(RUN, "acb" * 6, strict=True)]
CUES = [(onset, 15, "cue") for onset, *_ in RUN]
RESPONSES = [(onset + 3, 11, "response") for onset, *_ in RUN]
AFFINE = nib.affines.from_matvec(np.diag([-5.0, 5, 6]), [97, -115, -40])
MIRRORED = np.diag([-1, 1, 1, 1]) @ AFFINE
SHIFTED = nib.affines.from_matvec(np.eye(3), [0, 20, 0]) @ AFFINE
SHEARED = nib.affines.from_matvec(np.array([[1, 0.2, 0], [0, 1, 0], [0, 0, 1]])) @ AFFINE
RADII = np.linalg.norm(np.meshgrid(*(np.linspace(-1, 1, n) for n in (40, 40, 20))), axis=0)


def table(path, rows, header=HEADER):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in [header, *rows]))
    return path


def doubts(path):
    return [alert.text for alert in read_protocol([path]).alerts]


def by_condition(rows):
    return sorted(rows, key=lambda row: row[2])


@pytest.mark.parametrize(
    ("rows", "header", "cause"),
    [
        ([(onset, 50, name) for onset, _, name in RUN], HEADER, "milliseconds"),
        ([(onset, 33, name) for onset, _, name in RUN], HEADER, "milliseconds"),
        (RUN + NEXT_RUN, HEADER, "several runs"),
        (RUN + RUN, HEADER, "several runs"),
        (by_condition(RUN) + by_condition(NEXT_RUN), HEADER, "several runs"),
        ([(*row, n // 9) for n, row in enumerate(RUN)], (*HEADER, "Run"), "several runs"),
        ([(onset, onset + 12, name) for onset, _, name in RUN[:5]], HEADER, "offsets"),
        (
            [(o, o + 12, name) for o, _, name in RUN],
            ("onset", "duration (s)", HEADER[2]),
            "offsets",
        ),
    ],
)
def test_a_mistaken_table_gets_one_warning(tmp_path, rows, header, cause):
    (text,) = doubts(table(tmp_path / "e.tsv", rows, header))
    assert cause in text


@pytest.mark.parametrize(
    "rows",
    [
        by_condition(RUN),
        RUN[::-1],
        RUN[::2] + RUN[1::2],
        CUES + RESPONSES,
        sorted(CUES + RESPONSES),
        CUES[::2] + CUES[1::2] + RESPONSES[::2] + RESPONSES[1::2],
        [(0, 200, "block"), (210, 200, "block"), *RUN],
        [*RUN, *((onset, 12, f"{name} x value") for onset, _, name in RUN)],
        [(20 * n, 20.5, "a") for n in range(9)],
        [(1.5 * n, 2, "a") for n in range(9)],
        [(0, 10, "a"), (10, 20, "b"), (30, 40, "a"), (70, 80, "b")],
    ],
)
def test_sound_designs_get_none(tmp_path, rows):
    assert not doubts(table(tmp_path / "e.tsv", [(*row, 2) for row in rows], (*HEADER, "run")))


def test_a_modulator_may_repeat_the_onsets_of_its_condition(tmp_path):
    rows = [(*row, 1) for row in RUN] + [(*row, n - 8.5) for n, row in enumerate(RUN)]
    assert not doubts(table(tmp_path / "e.tsv", rows, (*HEADER, "modulation")))


def test_refusals_name_offsets_and_time_cells(tmp_path):
    rows = [(onset, onset + 12, name) for onset, _, name in RUN]
    with pytest.raises(UserError, match=r"offsets.*Subtract"):
        doubts(table(tmp_path / "e.tsv", rows))
    with pytest.raises(UserError, match="Swap"):
        doubts(table(tmp_path / "e.tsv", [(12 - n / 99, 30 * n, "a") for n in range(2, 20)]))
    book = openpyxl.Workbook()
    for row in (HEADER, (timedelta(seconds=11.5), timedelta(seconds=12), "a")):
        book.active.append(row)
    book.save(tmp_path / "e.xlsx")
    with pytest.raises(UserError, match="by 86400"):
        doubts(tmp_path / "e.xlsx")


@pytest.mark.parametrize("text", ["11.5 56.4 78.9\n9 40 81\n", "11 56 78 99\n", "11:2 56:2\n*\n"])
def test_afni_timing_files_are_refused(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(UserError, match="AFNI"):
        doubts(tmp_path)


def test_afni_files_of_one_run_get_one_warning(tmp_path):
    (tmp_path / "a.txt").write_text("0 0.5 1\n")
    (tmp_path / "b.txt").write_text("2 4 30\n20 4 50\n")
    assert not doubts(tmp_path)
    (tmp_path / "a.txt").write_text("11.5 56.4 78.9\n")
    (tmp_path / "b.txt").write_text("33 301 368\n")
    (text,) = doubts(tmp_path)
    assert "AFNI" in text


@pytest.mark.parametrize(("unit_s", "cause"), [(60, "minutes"), (86400, "days"), (4, None)])
def test_doctor_tells_larger_units_from_a_short_paradigm(tmp_path, capsys, unit_s, cause):
    events = table(tmp_path / "e.tsv", [(o / unit_s, d / unit_s, name) for o, d, name in RUN])
    options = ("--tr", 2, "--volumes", 209, "--port", free_port(), "--device", "cpu")
    in_process("doctor", "--events", events, *options)
    lines = [line for line in capsys.readouterr().out.splitlines() if "may be in" in line]
    assert [cause in line for line in lines] == ([True] if cause else [])


def test_a_replay_tells_of_minutes(tmp_path, volumes):
    events = table(tmp_path / "e.tsv", [(onset / 60, 0.05, "a") for onset in (2, 9, 16)])
    bold = save_4d(tmp_path / "bold.nii", volumes[:12])
    in_process("replay", bold, "--events", events, "--out", tmp_path / "out")
    alerts = of_type(recorded_messages(tmp_path / "out"), "alert")
    assert sum("minutes" in alert["text"] for alert in alerts) == 1


def image_codes(path, inside, qform=(AFFINE, 1), sform=(AFFINE, 2), settled=False):
    """Return the codes of the warnings about an image, as a mask and as an ROI."""
    image = nib.Nifti1Image(inside.astype(np.uint8), None)
    image.set_qform(*qform)
    image.set_sform(*sform)
    image.to_filename(path)
    mask, roi = {"mask": path, "mask_space": "scan"}, {"mask": path, "space": "scan"}
    if settled:
        mask["mask_threshold"], roi["weighted"] = 0, False
    study = load_study(validate({"preprocess": mask, "rois": {"a": roi}}))
    return [warning.CODE for warning in study.image_warnings]


@pytest.mark.parametrize(
    ("qform", "sform", "is_doubted"),
    [
        ((AFFINE, 1), (MIRRORED, 2), True),
        ((AFFINE, 1), (SHIFTED, 1), True),
        ((AFFINE, 4), (MIRRORED, 4), True),
        ((AFFINE, 1), (MIRRORED, 4), False),
        ((AFFINE, 0), (MIRRORED, 2), False),
        ((SHEARED, 1), (SHEARED, 1), False),
    ],
)
def test_a_qform_and_sform_that_disagree(tmp_path, qform, sform, is_doubted):
    codes = image_codes(tmp_path / "m.nii", RADII < 0.3, qform, sform)
    assert codes == ["roi_orientation"] * 2 * is_doubted


@pytest.mark.parametrize("radius", [0.2, 0.9])
def test_an_inverted_mask(tmp_path, radius):
    assert image_codes(tmp_path / "m.nii", radius < RADII) == ["image_values"] * 2
    assert not image_codes(tmp_path / "m.nii", radius < RADII, settled=True)


@pytest.mark.parametrize(
    "inside", [RADII < 1.1, RADII >= 0, RADII > 1.5, RADII[16:24, 16:24, 8:12] > 0.1]
)
def test_masks_that_fill_their_image_are_not_inverted(tmp_path, inside):
    assert not image_codes(tmp_path / "m.nii", inside)
