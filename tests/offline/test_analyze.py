"""``rtfmri analyze``, from files to files."""

import csv
import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import events_text
from simulator.paradigm import AREAS
from tests.support import (
    HAND_EVENTS,
    MARKUP,
    in_process,
    only,
    record_runs,
    rtfmri,
    save_4d,
    save_image,
)

HANDS = "--contrast", "hands=left_hand - right_hand"
FEW = "--permutations", 39


def analyze(out, *arguments):
    in_process("analyze", *FEW, *arguments, "--out", out)
    return out


def stat(folder, name):
    return nib.load(only(folder, f"*_stat-{name}_statmap.nii.gz")).get_fdata()


def summary(folder):
    return json.loads(only(folder, "*_analysis.json").read_text())


def clusters(folder):
    with only(folder, "*_clusters.tsv").open() as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [
            {name: float(cell.replace("n/a", "nan")) for name, cell in row.items()} for row in rows
        ]


def assert_found_the_left_hand(folder):
    first = clusters(folder)[0]
    assert (
        np.linalg.norm([first[axis] for axis in "xyz"] - np.array(AREAS["left_hand"].centre_mm))
        < 10
    )
    assert max(first["p_voxel"], first["p_mass"]) <= 0.05


@pytest.fixture(scope="module")
def result(stored, tmp_path_factory):
    """The folder and the printed lines of a real process."""
    out = tmp_path_factory.mktemp("result")
    return out, rtfmri("analyze", *stored, *HANDS, *FEW, "--out", out)


def test_the_files_agree_with_each_other_and_with_the_truth(result):
    out, done = result
    assert_found_the_left_hand(out)
    z, p = stat(out, "z"), stat(out, "pfwe")
    mask = nib.load(only(out, "analysis-001/analysis-001_desc-brain_mask.nii.gz")).get_fdata() > 0
    for name in ("pfwe", "pstepdown", "pextent", "pmass"):
        assert (stat(out, name)[~mask] == 1).all()
    found = summary(out)["contrasts"]["hands"]["thresholds"]
    assert np.array_equal(p <= 0.05, z > found["voxel"]["z"])
    assert found["fdr"]["z"] < found["bonferroni"]["z"]
    assert abs(found["random_field"]["z"] - found["voxel"]["z"]) < 0.8
    assert (stat(out, "pstepdown") <= p).all()
    assert sum(row["voxels"] for row in clusters(out)) == (z > 3.0902).sum()
    assert f"hands: Correction leaves {(p <= 0.05).sum()} voxels" in done.stdout
    assert "hands: 39 of 39" in done.stdout
    assert not done.stderr
    texts = [path.name.encode() + path.read_bytes() for path in out.rglob("*.[jht]*")]
    assert len(texts) == 3
    assert not any(b"Jane" in text or b"Roe." in text for text in texts)


def test_the_seed_decides_the_p_values_and_nothing_is_replaced(stored, result, tmp_path):
    for seed in (0, 1):
        analyze(tmp_path, *stored, *HANDS, "--seed", seed)
    same, other = tmp_path / "analysis-001", tmp_path / "analysis-002"
    assert np.array_equal(stat(same, "pfwe"), stat(result[0], "pfwe"))
    assert not np.array_equal(stat(other, "pfwe"), stat(same, "pfwe"))
    assert np.array_equal(stat(other, "z"), stat(same, "z"))


@pytest.mark.parametrize("method", ["cca", "cca --in-plane", "nonlocal-cca", "robust"])
def test_each_method_finds_the_hand(stored, tmp_path, method):
    assert_found_the_left_hand(analyze(tmp_path, *stored, *HANDS, "--method", *method.split()))


@pytest.mark.slow
def test_a_t1_of_another_day_guides_the_bilateral_method(stored, t1_file, tmp_path):
    alone, guided = (
        analyze(tmp_path / str(len(more)), *stored, *HANDS, "--method", "bilateral", *more)
        for more in ((), ("--t1", t1_file))
    )
    assert_found_the_left_hand(alone)
    assert_found_the_left_hand(guided)
    assert np.abs(stat(guided, "z") - stat(alone, "z")).max() > 0.5
    peak = clusters(guided)[0]  # The virtual subject lies in MNI space.
    assert [peak[f"mni_{axis}"] for axis in "xyz"] == pytest.approx([peak[a] for a in "xyz"], abs=2)
    assert np.isnan(clusters(alone)[0]["mni_x"])
    assert "passed its checks" in only(guided, "*_alignment.html").read_text()


def test_a_recording_brings_its_settings_and_gives_nearly_its_live_map(cpu, hands, tmp_path):
    contrasts = {"hands": "left_hand - right_hand", "other": "right_hand"}
    settings = {"glm": {"contrasts": contrasts}, "scanner": {"skip": 2}}
    record_runs(cpu, tmp_path / "live", [hands[:50] + hands[53:]], settings, HAND_EVENTS)
    out = analyze(tmp_path / "out", tmp_path / "live", "--contrast", "hands")
    assert only(out, "*_report.html").name == "run-001_analysis-001_report.html"
    assert summary(out)["volumes"] == 120
    live, z = nib.load(only(tmp_path / "live", "*hands_stat-z*")).get_fdata(), stat(out, "z")
    assert np.corrcoef(live[z != 0], z[z != 0])[0, 1] > 0.9
    assert z.max() == pytest.approx(live.max(), rel=0.15)


def test_a_run_that_fails_does_not_stop_the_next(stored, hands, tmp_path, capsys):
    still = [replace(volume, data=hands[0].data) for volume in hands[:75]]
    runs = save_4d(tmp_path / "still.nii", still), *stored
    assert in_process("analyze", *runs, *HANDS, *FEW, "--out", tmp_path / "out") == 1
    assert "Run 1 cannot be analysed. All its volumes are the same." in capsys.readouterr().err
    assert summary(tmp_path / "out")["input_number"] == 2


def test_the_report_shows_the_results_and_keeps_text_as_text(stored, tmp_path, page):
    names = {"left_hand": MARKUP}
    events = [replace(e, condition=names.get(e.condition, e.condition)) for e in HAND_EVENTS]
    (tmp_path / "events.tsv").write_text(events_text([*events, Event(900, 5, "never")]))
    out = analyze(tmp_path / "out", stored[0], "--events", tmp_path / "events.tsv")
    page.goto(only(out, "*.html").as_uri())
    assert page.locator("h2").all_inner_texts()[:3] == [MARKUP, "right_hand", "Noise"]
    assert page.locator(".nulls svg").count() == 6
    assert page.evaluate("[...document.images].map(each => each.naturalWidth > 0)") == [True] * 4
    assert "events beyond run, contrast not estimable" in page.inner_text(".verdict.bad")
    peak_z = nib.load(only(out, "*right_hand_stat-z*")).get_fdata().max()
    assert page.locator(".clusters").last.locator("td").first.inner_text() == f"{peak_z:.2f}"


def test_what_weakens_the_test_is_warned_of(stored, hands, tmp_path):
    doubled = save_4d(tmp_path / "doubled.nii", [hands[n - n % 2] for n in range(75)])
    options = "--contrast", "left_hand; right_hand", "--permutations", 5, "--ar-order", 0
    analyze(tmp_path, doubled, *stored[1:], *options)
    page = only(tmp_path, "*.html").read_text()
    assert "too few to decide" in page
    assert "one-sided" not in page
    found = summary(tmp_path)
    assert [alert["code"] for alert in found["alerts"]] == [
        "noise_not_white",
        "too_few_permutations",
    ]
    assert found["contrasts"]["left_hand; right_hand"]["thresholds"]["voxel"]["z"] is None
    assert sorted(np.sign(row["x"]) for row in clusters(tmp_path)[:2]) == [-1, 1]


def test_events_that_fill_the_run_leave_only_differences(stored, tmp_path, capsys):
    events = [Event(onset, 15, "ab"[onset % 2]) for onset in range(0, 150, 15)]
    (tmp_path / "events.tsv").write_text(events_text(events))
    contrasts = "--contrast", "a", "--contrast", "a - b"
    analyze(tmp_path, stored[0], "--events", tmp_path / "events.tsv", *contrasts)
    assert "hardly a baseline for 'a'. " in capsys.readouterr().err


def test_a_thin_mask_is_named_in_the_methods_and_still_smoothed_across(stored, hands, tmp_path):
    mask = np.zeros(hands[0].data.shape)
    mask[14:16, 12:28, 6:14] = 1
    save_image(tmp_path / "mask.nii", mask, hands[0].series.grid.affine)
    out = analyze(tmp_path / "out", *stored, *HANDS, "--mask", tmp_path / "mask.nii", "--skip", 3)
    page = only(out, "*.html").read_text()
    for words in ("72 of 75 volumes", "256 voxels of a given mask", "FWHM 6 mm.", "order 3"):
        assert words in page


@pytest.mark.slow
def test_a_given_reference_overrides_a_recordings_model(cpu, hands, outcome, tmp_path):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    settings = {"classifier": {"model": tmp_path / "model.npz"}}
    record_runs(cpu, tmp_path, [hands[:70]], settings, HAND_EVENTS)
    moved = hands[0].series.grid.affine + np.outer([6, 0, 0, 0], [0, 0, 0, 1])
    save_image(tmp_path / "moved.nii", hands[0].data, moved)
    for more in ((), ("--reference", tmp_path / "moved.nii")):
        analyze(tmp_path, *tmp_path.glob("run-*"), *HANDS, *more)
    first, second = (clusters(tmp_path / f"run-001_analysis-00{n}")[0] for n in (1, 2))
    assert second["x"] - first["x"] == pytest.approx(6, abs=0.01)
    with pytest.raises(UserError, match="holds the results"):
        analyze(tmp_path, tmp_path / "run-001_analysis-001")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--method ica", "--method: .*'nonlocal-cca'"),
        ("--permutations 0", "--permutations: "),
        ("--ar-order -1", "--ar-order: "),
        ("--contrast left_hnad", "Did you mean 'left_hand'"),
        ("--contrast a=left_hand --contrast a=right_hand", "given twice"),
        ("--contrast left_hand;right_hand --method cca", "F contrast"),
        ("--method cca --smooth 0", "--smooth cannot be 0"),
        ("--t1 T1.nii", "T1 image cannot be used"),
        ("--volumes 20", "20 usable volumes"),
    ],
)
def test_a_mistake_is_named(stored, tmp_path, arguments, cause):
    with pytest.raises(UserError, match=cause):
        analyze(tmp_path, *stored, *arguments.split())
    assert not list(tmp_path.iterdir())


def test_what_is_missing_or_misplaced_is_named(stored, hands, tmp_path):
    mean = np.mean([volume.data for volume in hands[:60]], axis=0)
    demeaned = save_4d(
        tmp_path / "demeaned.nii", [replace(v, data=v.data - mean) for v in hands[30:90]]
    )
    with pytest.raises(UserError, match="as if its mean"):
        analyze(tmp_path, demeaned, *stored[1:])
    with pytest.raises(UserError, match="Run 2: --skip 65"):
        analyze(tmp_path, stored[0], demeaned, *stored[1:], "--skip", 65)
    with pytest.raises(UserError, match="Give --out"):
        in_process("analyze", *stored)
    with pytest.raises(UserError, match="Give --events"):
        analyze(tmp_path, stored[0])
    with pytest.raises(UserError, match="Cannot write to the output folder"):
        analyze(stored[0], *stored)
    save_image(tmp_path / "t1.nii", np.ones((9, 9, 9)), np.eye(4))
    with pytest.raises(UserError, match="T1 image is only 9 mm thick"):
        analyze(tmp_path, *stored, "--method", "bilateral", "--t1", tmp_path / "t1.nii")


@pytest.mark.slow
def test_places_survive_in_both_hemispheres_of_a_real_localizer(data, tmp_path):
    folder = data / "runs/localizer"
    events, contrast = folder / "blocks_events.tsv", "house + scene - face - body"
    arguments = "--events", events, "--contrast", contrast, "--permutations", 99
    analyze(tmp_path, folder / "bold.nii.gz", *arguments)
    image = nib.load(only(tmp_path, "*pfwe*"))
    found = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() <= 0.05))
    for gyrus_mm in ((-23, -16, -9), (25, -16, -9)):  # Parahippocampal, in this scan's world.
        assert (np.linalg.norm(found - gyrus_mm, axis=1) < 12).sum() >= 20
