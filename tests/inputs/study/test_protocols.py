"""Other programs' protocols, and workbooks, as a study reads them."""

import json
import re
import zipfile

import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import merge, read_settings, validate
from rtfmri.inputs.study.study import load_study

BLOCKS = {"Rest": [(1, 10), (21, 30)], "left hand": [(11, 20)], "right": [(31, 35)]}
AT_TR_2 = (Event(20, 20, "left hand"), Event(60, 10, "right"))
HEADER = ("onset", "duration", "trial_type")


def prt(conditions, resolution="Volumes", version=2):
    lines = [f"FileVersion:   {version}", "", f"ResolutionOfTime:   {resolution}", ""]
    lines += ["Experiment:   NF: run 1", "BackgroundColor:   0 0 0", "TimeCourseThick:  3", ""]
    lines += ["ParametricWeights:  1"] if version == 3 else []
    lines += [f"NrOfConditions:  {len(conditions)}"]
    for name, intervals in conditions.items():
        lines += ["", name, str(len(intervals))]
        lines += ["".join(f"{value:>8}" for value in interval) for interval in intervals]
        lines += ["Color: 255 0 0"]
    return "\r\n".join(lines)


def opennft(conditions, key="ConditionIndex", **fields):
    listed = [{"ConditionName": name, "OnOffsets": each} for name, each in conditions.items()]
    return json.dumps(fields | {key: listed})


def study_of(tmp_path, content, settings=None):
    path = tmp_path / "protocol"
    if content is not None:
        path.write_text(content, encoding="utf-8")
    given = {"glm": {"events": path}, "scanner": {"tr_s": 2.0}}
    return load_study(validate(merge(given, settings or {})))


def warnings_of(study):
    return " ".join(alert.text for alert in study.events_alerts if alert.level == "warning")


def renamed(name):
    return {name if key == "Rest" else key: each for key, each in BLOCKS.items()}


@pytest.mark.parametrize(
    "content",
    [
        prt(BLOCKS),
        prt(renamed("Fixation"), "Volume"),
        prt(BLOCKS).split("\r\n", 4)[4],  # The first version has neither of the first two fields.
        prt(BLOCKS | {"unused": []}),
        prt({"left hand": [(20000, 40000)], "right": [(60000, 70000)]}, "msec"),
        prt({"left hand": [(11, 20, 1)], "right": [(31, 35, 0)]}, version=3),
        opennft(renamed("BAS"), ContrastActivation="+1*right"),
        opennft({"left hand": [[11, 20]], "right": [31, 35]}),
        opennft(renamed("N"), "Cond", BaselineName="N", CondName="right"),
    ],
)
def test_protocols_give_the_same_design(tmp_path, content):
    study = study_of(tmp_path, content)
    assert (study.task.events, study.baseline, warnings_of(study)) == (AT_TR_2, ("rest",), "")


@pytest.mark.parametrize(("after_skip", "onset_s"), [(None, 30), (True, 30), (False, 20)])
@pytest.mark.parametrize(
    "content", [prt(BLOCKS), prt({"left hand": [(20000, 40000)]}, "msec"), opennft(BLOCKS)]
)
def test_protocols_count_from_the_skipped_volumes(tmp_path, content, after_skip, onset_s):
    settings = {"scanner": {"skip": 5}, "glm": {"events_after_skip": after_skip}}
    study = study_of(tmp_path, content, settings)
    assert Event(onset_s, 20, "left hand") in study.task.events
    is_said = any("glm.events_after_skip" in alert.text for alert in study.events_alerts)
    assert is_said == (after_skip is None)


def test_a_first_condition_is_the_baseline_only_if_nothing_else_could_be(tmp_path):
    study = study_of(tmp_path, prt(renamed("count back")))
    assert study.task.events == AT_TR_2
    assert "'count back', is taken for the baseline" in warnings_of(study)


def test_a_baseline_that_the_study_names_stays_a_condition(tmp_path):
    study = study_of(tmp_path, prt(BLOCKS), {"glm": {"contrasts": {"up": "right - Rest"}}})
    assert study.task.contrasts["up"].tolist() == [[-1, 0, 1]]
    assert ("Rest" in study.baseline, warnings_of(study)) == (True, "")
    study = study_of(tmp_path, prt(renamed("Fix")), {"feedback": {"baseline": ["Fix"]}})
    assert study.baseline == ("Fix",)
    assert "glm.contrasts" in warnings_of(study)


def test_parametric_weights(tmp_path):
    study = study_of(tmp_path, prt({"gain": [(0, 500, -0.5), (9000, 9500, 2)]}, "msec", 3))
    assert study.task.events == (Event(0, 0.5, "gain", -0.5), Event(9, 0.5, "gain", 2))
    assert "parametric weights of 'gain'" in warnings_of(study)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (prt(BLOCKS, "slices"), "ResolutionOfTime"),
        (prt(BLOCKS).replace("Conditions:  3", "Conditions:  4"), "NrOfConditions is '4'"),
        (prt(BLOCKS).replace("Rest\r\n2", "Rest\r\n3"), "should have 3 intervals"),
        (prt(BLOCKS).replace("Rest\r\n2", "Rest\r\n1"), "is one more"),
        (prt(BLOCKS).rpartition("\r\n      31")[0], "should have 1 intervals"),
        (prt({"a": [(0, 9)]}), "count from 1"),
        (prt({"a": [(5000, 1000)]}, "msec"), "ends before it begins"),
        (prt({"a": [(10000, 30000), (50000, 70000)]}), "milliseconds"),
        (prt(BLOCKS, "msec"), "seconds or in volumes"),
        ("#REF! 20 1\n60 20 1\n", "line 1, the onset '#REF!'"),
        (opennft({"a": [[11, 20, 30]]}), "not pairs"),
        (opennft({"a": [[20, 11]]}), "before it begins"),
        (opennft({"\ud800": [[1, 2]]}), "not Unicode"),
        (opennft(BLOCKS, "Cond", BaselineName="Bas"), "BaselineName"),
        (opennft(BLOCKS)[:-2], "not valid JSON"),
        ('{"onset": {"Description": "A sidecar"}}', "give the .tsv file"),
        ("0\n1\n1\n0\n", "FSL's three"),
        ("20000 20000 1\n60000 20000 1\n", "milliseconds"),
    ],
)
def test_mistakes_in_protocols_are_named(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        study_of(tmp_path, content)


@pytest.fixture
def timing(tmp_path):
    folder = tmp_path / "timing"
    folder.mkdir()
    (folder / "left hand.txt").write_text("20  20  1\n")
    (folder / "right.txt").write_text("6.0e1\t10.0\t1.0\r\n\r\n")
    for file in list(folder.iterdir()):
        (tmp_path / f"Doe_run-1_{file.name}").write_bytes(file.read_bytes())
    return folder


@pytest.mark.parametrize(
    "value", ["'timing'", "'Doe_run-1_*.txt'", "['timing/right.txt', 'timing/left hand.txt']"]
)
def test_fsl_files_are_named_as_a_folder_a_pattern_or_a_list(tmp_path, timing, value):
    (tmp_path / "study.toml").write_text(f"glm.events = {value}")
    study = load_study(validate(read_settings(tmp_path / "study.toml")))
    assert (study.task.events, study.events_alerts) == (AT_TR_2, [])


def test_doubts_about_fsl_files(tmp_path, timing):
    (timing / "errors.txt").write_text("0 0 0\n")
    study = study_of(tmp_path, None, {"glm": {"events": timing}, "scanner": {"skip": 2}})
    assert [event.onset_s for event in study.task.events] == [24, 64]
    assert "'errors' has no events" in warnings_of(study)
    assert "glm.events_after_skip" in warnings_of(study)
    assert "numbers the conditions" in warnings_of(study_of(tmp_path, "10 5 1\n30 5 2\n"))


def save_workbook(tmp_path, *sheets, merged=(), edit=None):
    """Save sheets of rows as the file of `study_of`. `edit` changes the first one's XML."""
    import openpyxl

    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(index=number)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        book.worksheets[0].merge_cells(cells)
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "protocol", "w", zipfile.ZIP_DEFLATED) as edited,
    ):
        for name in plain.namelist():
            content = plain.read(name).decode()
            edited.writestr(name, edit(content) if edit and "sheet1.xml" in name else content)


def test_a_workbook_with_a_title_notes_and_merged_cells(tmp_path):
    rows = [["Run 1"], [], HEADER, [958, 20, "go", None, "a note"], [1.058], ["1,5", 0, 7]]
    save_workbook(tmp_path, rows, [["Notes"]], merged=["A1:C1", "B4:B5", "C4:C5"])
    study = study_of(tmp_path, None)
    assert study.task.events == (Event(1.058, 20, "go"), Event(1.5, 0, "7"), Event(958, 20, "go"))
    assert study.events_alerts == []


def test_formulas_count_as_their_saved_values(tmp_path):
    rows = [HEADER, [20, "=A2", "go"]]
    save_workbook(tmp_path, rows, edit=lambda xml: re.sub("<v ?/>|<v></v>", "<v>20</v>", xml))
    assert study_of(tmp_path, None).task.events == (Event(20, 20, "go"),)
    save_workbook(tmp_path, rows)
    with pytest.raises(UserError, match="line 2 holds a formula with no value"):
        study_of(tmp_path, None)


def test_a_second_sheet_of_events_is_not_passed_over_in_silence(tmp_path):
    save_workbook(tmp_path, [["Notes"]], [HEADER, [1, 2, "a"]], [HEADER, [3, 4, "b"]])
    study = study_of(tmp_path, None)
    assert study.task.events == (Event(1, 2, "a"),)
    assert "2 sheets hold events" in warnings_of(study)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<sheetData>", "<sheetData>" + " " * 2**25, "unpacks to over 32 MiB"),
        ("<sheetData>", "<sheetData>" + "<row/>" * 300_000, "too many cells"),
        ("<worksheet", '<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "not a readable"),
        ('<row r="2"', '<row r="2000000000"', "rows"),
        ("</sheetData>", '</sheetData><mergeCell ref="A2:XFD1048576"/>', "merged cells span"),
        ("<sheetData>", "<sheetData>" + "<sheet />" * 257, "256 sheets"),
        ("</sheetData>", "", "not a readable"),
    ],
    ids=["bytes", "cells", "entities", "rows", "merged", "sheets", "damaged"],
)
def test_huge_and_damaged_workbooks_are_refused(tmp_path, old, new, words):
    save_workbook(tmp_path, [HEADER, [1, 2, "a"]], edit=lambda xml: xml.replace(old, new))
    with pytest.raises(UserError, match=words):
        study_of(tmp_path, None)
