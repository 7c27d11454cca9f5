"""Study files, contrasts and events that are past a limit, through ``rtfmri replay``."""

import json

import pytest

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.contrasts import parse_contrast
from rtfmri.inputs.study.donors import read_donor
from rtfmri.inputs.study.file import read_settings
from tests.support import in_process, only, save_4d

HEADER = "onset\tduration\ttrial_type\n"
DEEP = 5000


def contrasts(*expressions):
    return "".join(f"glm.contrasts.c{n} = '{text}'\n" for n, text in enumerate(expressions))


def protocol(ranges):
    return f'{{"ConditionIndex": [{{"ConditionName": "a", "OnOffsets": {ranges}}}]}}'


STUDIES = {
    "arrays": ("a = " + "[" * DEEP + "]" * DEEP, "nested more than 32"),
    "shallower arrays": ("a = " + "[" * 33 + "]" * 33, "nested more than 32"),
    "tables": ("a = " + "{b = " * DEEP + "1" + "}" * DEEP, "nested more than 32"),
    "dotted key": ("a." * DEEP + "a = 1", "nested more than 32"),
    "digits": ("scanner.skip = " + "9" * DEEP, "64 bits"),
    "hexadecimal": ("scanner.skip = 0x" + "f" * DEEP, "64 bits"),
    "size": ("#" * 2**18, "256 KiB"),
    "mistakes": ("".join(f"k{n} = 1\n" for n in range(100)), "80 more mistakes"),
    "no such user": ("preprocess.mask = '~nobody-at-all/mask.nii'", "mask"),
    "brackets": (contrasts("(" * 2000 + "a" + ")" * 2000), "nested more than 32"),
    "length": (contrasts("a+" * DEEP + "a"), "10,000 characters"),
    "weights": (contrasts("1e9*" * 40 + "a"), "too large or too small"),
    "contrasts": (contrasts(*["a"] * 257), "more than 256 contrasts"),
    "rows": (contrasts(";".join(["a"] * 257)), "more than 256 contrasts"),
}
EVENTS = {
    "conditions": (HEADER + "".join(f"{n}\t1\tc{n}\n" for n in range(129)), "limit is 128"),
    "events": (HEADER + "1\t1\ta\n" * 20_001, "20,000 events"),
    "lines": (HEADER + "\n" * 100_000 + "1\t1\ta", "100,000 lines"),
    "size": (HEADER + "1\t1\ta" + " " * 2**23, "8 MiB"),
    "name": (HEADER + "1\t1\t" + "a" * 257, "256 characters"),
    "number": (HEADER + "1e300\t1\ta", "onset is beyond"),
    "JSON nesting": (protocol("[" * DEEP + "]" * DEEP), "nested more than 32"),
    "JSON number": (protocol(f"[[1, {'9' * DEEP}]]"), "not pairs"),
    "JSON events": (protocol("[" + "[1, 2], " * 50_000 + "[1, 2]]"), "20,000 events"),
    "PRT count": ("NrOfConditions: 1\na\n999999999\n1 2\n", "20,000 events"),
}


def assert_refused(tmp_path, study, events, words):
    (tmp_path / "study.toml").write_text(f"glm.events = 'events.tsv'\n{study}")
    (tmp_path / "events.tsv").write_text(events)
    with pytest.raises(UserError, match=words) as refusal:
        in_process("replay", tmp_path / "bold.nii", "--study", tmp_path / "study.toml")
    assert len(str(refusal.value)) < 10_000


@pytest.mark.parametrize("case", STUDIES)
def test_a_study_past_a_limit(tmp_path, case):
    study, words = STUDIES[case]
    assert_refused(tmp_path, study, HEADER + "1\t1\ta", words)


@pytest.mark.parametrize("case", EVENTS)
def test_events_past_a_limit(tmp_path, case):
    assert_refused(tmp_path, "", *EVENTS[case])


def test_contrasts_up_to_the_limits():
    assert parse_contrast("(" * 32 + "a" + ")" * 32, ["a"]).tolist() == [[1]]
    assert parse_contrast("-" * 4999 + "a", ["a"]).tolist() == [[-1]]


@pytest.mark.slow
def test_a_sham_recording_may_be_larger_than_what_people_type(tmp_path, volumes):
    save_4d(tmp_path / "run.nii", volumes[:3])
    in_process("replay", tmp_path / "run.nii", "--out", tmp_path / "out")
    path = only(tmp_path / "out", "*_messages.jsonl")
    with path.open("a") as file:
        matrix = {"type": "analysis", "name": "big", "index": 0, "values": [0.123456789] * 10**5}
        file.writelines([json.dumps(matrix) + "\n"] * 15)
    assert path.stat().st_size > 2**24
    assert read_donor(path, "the sham recording").span == range(3)


def test_a_dotted_rule_in_a_comment_is_no_nesting(tmp_path):
    (tmp_path / "study.toml").write_text(f"# {'-.' * 40}\nscanner.skip = 2\n")
    assert read_settings(tmp_path / "study.toml") == {"scanner": {"skip": 2}}
