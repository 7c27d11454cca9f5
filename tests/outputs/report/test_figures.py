"""The report's figures by condition, its counts of censored volumes, and its merged alerts."""

import html
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from rtfmri.core.model import model_bytes
from rtfmri.inputs.scanner.stored import find_runs
from tests.compatibility.make import RELEASES
from tests.support import (
    HAND_EVENTS,
    accuracy,
    feedback,
    in_process,
    of_type,
    only,
    record_runs,
    recorded_messages,
    sphere,
)


def text_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def page_of(folder):
    return only(folder, "*_report.html").read_text("utf-8")


def means_in(folder):
    """Return the feedback table's numbers, by signal and condition."""
    table = page_of(folder).split('<table class="means">')[1].split("</table>")[0]
    rows = [re.findall("<t[hd](?: [^>]*)?>(.*?)</t", row) for row in table.split("<tr>")[1:]]
    return {
        row[0]: {
            name: float(cell.replace("\u2212", "-"))
            for name, cell in zip(rows[0][1:], row[1:], strict=True)
            if re.fullmatch(r"\u2212?[\d.]+", cell)
        }
        for row in rows[1:]
    }


def rewrite(folder, change):
    """Pass a recording's messages through `change`, and make its report again."""
    messages = change(recorded_messages(folder))
    only(folder, "*_messages.jsonl").write_text("".join(json.dumps(m) + "\n" for m in messages))
    in_process("report", only(folder, "*_messages.jsonl").parent)
    return text_of(page_of(folder))


@pytest.fixture
def first_release(tmp_path):
    return shutil.copytree(only(RELEASES[0], "*_settings.json").parent, tmp_path / "old")


@pytest.fixture(scope="module")
def classified(cpu, hands, outcome, tmp_path_factory):
    out = tmp_path_factory.mktemp("classified")
    (out / "model.npz").write_bytes(model_bytes(outcome.model))
    study = {"classifier": {"model": out / "model.npz"}, "calibration": {"lag_s": 0}}
    study["signals"] = {"left": {"kind": "probability", "label": "left_hand"}}
    record_runs(cpu, out, [hands[:70]], study, HAND_EVENTS)
    return out / "run-001"


@pytest.mark.slow
def test_the_means_of_a_real_run_with_short_blocks_allow_for_the_lag(cpu, data, tmp_path):
    events = data / "runs/objects/run-1_events.tsv"
    volumes = list(find_runs(events.with_name("run-1_bold.nii.gz"), print)[0].volumes())
    one = {"rois": ["visual"]}
    signals = {"plain": one, "smooth": one | {"window_volumes": 3}}
    signals["score"] = one | {"timing": "block_end"}
    study = {"glm": {"events": events}, "rois": {"visual": sphere((-25, -55, -24), 6)}}
    (messages,) = record_runs(cpu, tmp_path, [volumes], study | {"signals": signals})
    means = means_in(tmp_path)

    table = np.genfromtxt(events, names=True, dtype=None, encoding="utf-8")
    dogs = table[table["trial_type"] == "dog"]
    values, held = (np.array(feedback(messages, "plain", key)) for key in ("value", "held"))

    def during(rows, from_s, until_s):
        since_s = 2.0 * np.arange(len(values))[:, None] + 1 - rows["onset"]
        return (since_s >= from_s) & (since_s < rows["duration"] + until_s)

    in_dog, at_rest = during(dogs, 5, 5).any(axis=1), ~during(table, 5, 5).any(axis=1)
    assert means["plain"]["dog"] == pytest.approx(values[in_dog & ~held].mean(), abs=0.006)
    assert means["plain"]["rest"] == pytest.approx(values[at_rest & ~held].mean(), abs=0.006)
    # With no lag, the two are both near 1.3.
    for name in ("plain", "smooth"):
        assert means[name]["rest"] < 0.3
        assert means[name]["dog"] > 2.2
    scores = [values[block][3:].mean() for block in during(dogs, 0, 0).T]
    assert means["score"]["dog"] == pytest.approx(np.mean(scores), abs=0.006)
    assert "rest" not in means["score"]
    assert "Allowing for the BOLD lag" in page_of(tmp_path)


def test_a_probability_has_the_lag_of_its_model(classified):
    values = np.array(feedback(recorded_messages(classified), "left"))
    cued = np.array(feedback(recorded_messages(classified), "left", "condition"))
    expected = values[2:][cued[:-2] == "left_hand"].mean()
    assert means_in(classified)["left"]["left_hand"] == pytest.approx(expected, abs=0.006)


def test_a_held_classification_is_no_answer(classified, tmp_path):
    def hold(messages):
        for message in of_type(messages, "classification")[40:]:
            message.update(held=True, reason="motion", label="rest")
        return messages

    text = rewrite(shutil.copytree(classified, tmp_path / "run"), hold)
    answers = of_type(recorded_messages(classified), "classification")[:40]
    right = 100 * accuracy(answers, HAND_EVENTS, first=0)
    assert f"Of the other 40, {right:.0f} % were given" in text
    assert "was held in 30 of 70 volumes" in text
    assert "1 mm of framewise displacement), in 30 volumes." in text


def test_a_first_release_recording_of_a_restless_person_is_seen_to_be_bad(first_release):
    def shake(messages):
        alert = {"type": "alert", "level": "warning", "code": "head_motion"}
        alerts = []
        for volume in of_type(messages, "volume"):
            volume["fd"] = 3.5 if volume["index"] > 5 else 0.1
            if volume["index"] > 5:
                text = f"The head moved 3.50 mm at volume {volume['index']}."
                alerts.append(alert | {"text": text, "index": volume["index"]})
        return [*messages[:-1], *alerts, messages[-1]]

    text = rewrite(first_release, shake)
    assert "Censored volumes 18 of 23 (78 %) 18 with FD above" in text
    assert "Still data 0.2 of 0.8 min" in text
    assert "Most of this run is censored." in text
    assert "(18 like this, at volumes 6\u201323.)" in text
    assert "Usable" not in text


def test_motion_is_tested_in_a_recording_that_is_older_than_the_test(classified, tmp_path):
    def nod(messages):
        del messages[-1]["censored"]
        cued = feedback(messages, "left", "condition")
        for volume, condition in zip(of_type(messages, "volume"), cued, strict=True):
            volume["motion"][3] += 0.02 * (condition != "rest")
        return messages

    assert "Motion follows" not in page_of(classified)
    text = rewrite(shutil.copytree(classified, tmp_path / "run"), nod)
    assert re.search(r"Motion follows the task: the head shifts by 1\.0\d mm", text)


def test_each_cause_of_one_code_stays_readable(cpu, hands, tmp_path):
    scan = [replace(each, data=each.data * (each.index not in range(5, 11))) for each in hands[:16]]
    scan[13].data[:20] = np.nan
    record_runs(cpu, tmp_path, [scan], {})
    shown = text_of(re.sub("<details>.*?</details>", "", page_of(tmp_path)))
    assert "volume_unusable \u00d7 7" in shown
    assert "no voxel above zero. (6 like this, at volumes 5\u201310.)" in shown
    assert re.search("Volume 13 is left out of the analysis: .* are not numbers", shown)


def test_volumes_that_were_not_analysed_are_no_still_data(first_release):
    text = rewrite(first_release, lambda old: [m for m in old if m.get("index", 0) < 10])
    assert "14 missing or not analysed" in text
