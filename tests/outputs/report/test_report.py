"""The report of a recorded run, as the server and ``rtfmri report`` make it."""

import gzip
import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nilearn.reporting import get_clusters_table
from playwright.sync_api import expect

from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes
from tests.support import (
    HAND_EVENTS,
    accuracy,
    codes,
    feedback,
    in_process,
    of_type,
    only,
    record_runs,
    recorded_messages,
    sphere,
)

STUDY = {"rois": {"motor": sphere()}, "denoise": {"motion_terms": 6, "censor_fd_mm": 0.9}}


@pytest.fixture(scope="module")
def recorded(cpu, hands, outcome, tmp_path_factory):
    out = tmp_path_factory.mktemp("reported")
    (out / "model.npz").write_bytes(model_bytes(outcome.model))
    study = STUDY | {"classifier": {"model": out / "model.npz"}}
    scan = [replace(each, data=each.data * (each.index != 50)) for each in hands[:100]]
    record_runs(cpu, out, [scan], study, HAND_EVENTS)
    return out / "run-001"


@pytest.fixture
def run(recorded, tmp_path):
    return shutil.copytree(recorded, tmp_path / "a copy")


def report_of(folder):
    return only(folder, "*[0-9]_report.html").read_text(encoding="utf-8")


def test_one_file_holds_it_all_and_its_numbers_are_right(recorded, page, tmp_path):
    alone, asked = shutil.copy(only(recorded, "*_report.html"), tmp_path / "alone.html"), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(alone.as_uri())
    assert asked == [alone.as_uri()]
    expect(page.locator("h2")).to_have_text(
        [
            "Maps",
            "ROIs",
            "Motion and quality",
            "Feedback",
            "Classification",
            "Latency",
            "Alerts",
            "Methods",
            "Settings",
        ]
    )
    loaded = page.evaluate("[...document.images].map((image) => image.naturalWidth > 0)")
    assert loaded == [True] * 4
    text, messages = page.inner_text("body"), recorded_messages(recorded)
    for words in (
        "1 of 100 (1 %)",
        "volume_unusable",
        f"{100 * accuracy(messages, HAND_EVENTS, first=0):.0f} % of the volumes",
        "TR 2 s",
        "signals, volumes were smoothed with a Gaussian of 6 mm",
        "input was smoothed with a Gaussian of 4 mm",
        "6 motion terms",
        "exceeded 0.9 mm",
        "denoise.motion_terms = 6",
    ):
        assert words in text
    assert str(recorded.parent) not in text

    first = page.locator(".clusters").first.locator("tbody tr").first.locator("td")
    peak_z, x, y, z, _, millilitres = (
        float(cell.replace("\u2212", "-")) for cell in first.all_inner_texts()
    )
    z_map = nib.load(only(recorded, "*contrast-left_hand_stat-z*"))
    theirs = get_clusters_table(z_map, 3.09, 5).iloc[0]
    assert peak_z == pytest.approx(theirs["Peak Stat"], abs=0.01)
    assert [x, y, z] == pytest.approx(list(theirs[["X", "Y", "Z"]]), abs=0.51)
    assert millilitres == pytest.approx(theirs["Cluster Size (mm3)"] / 1000, abs=0.06)

    values, held, conditions = (
        np.array(feedback(messages, "motor", field)) for field in ("value", "held", "condition")
    )
    conditions = np.r_[["rest"] * 2, conditions[:-2]]  # Blocks begin with a volume, and lag 5 s.
    names = page.locator(".means thead th").all_inner_texts()[1:]
    means = page.locator(".means td").all_inner_texts()
    assert (
        means[names.index("left_hand")]
        == f"{values[~held & (conditions == 'left_hand')].mean():.2f}"
    )


def test_the_command_makes_the_same_report_again(run):
    original, bold = report_of(run), only(run, "*_bold.nii")
    only(run, "*_report.html").unlink()
    bold.with_suffix(".nii.gz").write_bytes(gzip.compress(bold.read_bytes(), 1))
    bold.unlink()
    in_process("report", run)
    assert report_of(run) == original
    in_process("report", run, "--out", run.parent / "new" / "mine.html")
    assert (run.parent / "new" / "mine.html").read_text(encoding="utf-8") == original


@pytest.mark.parametrize("lines", [1, 2, 60])
def test_a_run_that_crashed_has_a_report_too(run, lines):
    for path in run.glob("*.nii.gz"):
        path.unlink()
    log = only(run, "*_messages.jsonl")
    log.write_text("".join(log.read_text().splitlines(True)[: lines + 1])[:-20])
    in_process("report", run)
    assert "was cut off by a crash" in report_of(run)


@pytest.mark.parametrize("kept", [None, 100, 100_000])
def test_without_the_volumes_only_the_carpet_is_lost(run, kept):
    bold = only(run, "*_bold.nii")
    if kept is None:
        bold.unlink()
    else:
        bold.write_bytes(bold.read_bytes()[:kept])
    in_process("report", run)
    assert "There is no carpet plot" in report_of(run)
    assert "The z-map of left_hand" in report_of(run)


def test_an_f_contrast_has_no_negative_clusters(run):
    settings = json.loads((path := only(run, "*_settings.json")).read_text())
    z_map = nib.load(map_path := only(run, "*contrast-left_hand_stat*"))
    nib.Nifti1Image(-z_map.get_fdata(dtype=np.float32), z_map.affine).to_filename(map_path)
    negative_peak = re.compile("<tr><td>\u2212[6-9]")
    in_process("report", run)
    assert negative_peak.search(report_of(run))
    settings["contrast_weights"]["left_hand"] = [[1, 0], [0, 1]]
    path.write_text(json.dumps(settings))
    in_process("report", run)
    assert not negative_peak.search(report_of(run))


def test_mistakes_are_named_and_the_old_report_is_kept(run):
    original = report_of(run)
    with pytest.raises(UserError, match="not a recorded run"):
        in_process("report", run.parent / "nothing")
    with pytest.raises(UserError, match="an HTML file"):
        in_process("report", run, "--out", only(run, "*_bold.nii"))
    z_map = only(run, "*contrast-left_hand_stat*")
    z_map.write_bytes(z_map.read_bytes()[:500])
    with pytest.raises(UserError, match=f"{z_map.name} is damaged"):
        in_process("report", run)
    only(run, "*_messages.jsonl").write_text('{"type": "alert"}\n{"type\n')
    with pytest.raises(UserError, match="jsonl is damaged in line 2"):
        in_process("report", run)
    only(run, "*_messages.jsonl").write_text(json.dumps({"type": "run_start"}) + "\n")
    with pytest.raises(UserError, match="damaged"):
        in_process("report", run)
    assert report_of(run) == original


def test_sham_shows_only_when_unblinded(cpu, hands, tmp_path):
    record_runs(cpu, tmp_path, [hands[:45]], STUDY, HAND_EVENTS[:2])
    yoked = STUDY | {"feedback": {"sham": [tmp_path / "run-001"]}}
    record_runs(cpu, tmp_path / "sham", [hands[:45]], yoked, HAND_EVENTS[:2])
    real, sham = tmp_path / "run-001", tmp_path / "sham" / "run-001"
    words = [re.findall("[a-z]{2,}", re.sub('"[^"]*"', "", report_of(run))) for run in (real, sham)]
    assert words[0] == words[1]
    for run, verdict in ((real, "real"), (sham, "sham")):
        in_process("report", run, "--unblind")
        assert f"the feedback was {verdict}" in only(run, "*unblinded_report.html").read_text(
            "utf-8"
        )
        assert "Unblinded" not in report_of(run)

    log = only(sham, "*_messages.jsonl")  # As if the operator had made an ROI that the donor lacks.
    last = of_type(recorded_messages(sham), "feedback")[-1]
    log.write_text(log.read_text() + json.dumps(last | {"name": "new"}) + "\n")
    in_process("report", sham, "--unblind")
    assert "were real: new." in only(sham, "*unblinded_report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("count", "scale", "study"),
    [(1, 1, {}), (8, 0, STUDY), (3, 1, {"scanner": {"skip": 5}})],
    ids=["one volume", "blank", "all skipped"],
)
def test_poor_runs_have_reports(cpu, hands, tmp_path, count, scale, study):
    scan = [replace(each, data=scale * each.data) for each in hands[:count]]
    (messages,) = record_runs(cpu, tmp_path, [scan], study, HAND_EVENTS)
    assert "report_failed" not in codes(messages)
    assert "No map could be made." in report_of(tmp_path)
