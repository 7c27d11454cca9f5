import re
import tomllib
from pathlib import Path

import pytest

from rtfmri.cli.options import shortcut_settings
from rtfmri.errors import UserError
from rtfmri.study.file import merge, read_settings, template, validate
from rtfmri.study.plan import make_plan
from rtfmri.study.schema import SECTIONS, Study


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_text(text, encoding)
    return read_settings(tmp_path / "study.toml")


def test_the_template_holds_the_defaults_and_every_example_is_valid(tmp_path):
    assert validate(load(tmp_path, template())) == Study()
    uncommented = tomllib.loads(re.sub(r"(?m)^# (?=\w+ = )", "", template()))
    assert validate(uncommented).glm.contrasts["hands"] == "left - right"
    for name, section in SECTIONS.items():
        assert list(uncommented[name]) == list(section.model_fields)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_count_from_the_file_and_options_win(tmp_path, encoding):
    settings = load(tmp_path, "[scanner]\nwatch = 'é'\nskip = 4\ntr_s = 2\npoll = true", encoding)
    options = shortcut_settings({"skip": 0, "poll": False, "contrast": ["=x=a-b"]})
    study = validate(merge(settings, options))
    assert (study.scanner.watch, study.scanner.skip) == (tmp_path / "é", 0)
    assert (study.scanner.tr_s, study.scanner.poll) == (2.0, True)
    assert study.glm.contrasts == {"=x": "a-b"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[scanner]\nvolums = 3", "'scanner.volums'. Did you mean 'volumes'"),
        ("[scaner]\nskip = 3", "Did you mean 'scanner'"),
        ("smooth = 3", r"Did you mean 'smooth_fwhm_mm' under \[preprocess\]"),
        ("[glm]\nskip = 3", r"Did you mean 'skip' under \[scanner\]"),
        ("[scanner]\nskip = -1", "scanner.skip should be greater than or equal to 0, but is -1"),
        ("[scanner]\nskip = true", "valid integer"),
        ("[scanner]\ntr_s = 2000", "in seconds"),
        ("[scanner]\ntr_s = nan", "finite"),
        ("[scanner]\nwatch = 3", "path in quotes"),
        ("[scanner]\nskip = 5\nvolumes = 5", "less than volumes"),
        ("[glm]\nhrf = 'gamma'", "'spm' or 'glover'"),
        ("[glm]\nhigh_pass_s = 128", "scanner.volumes"),
        ("[glm.contrasts]\na = 1", "glm.contrasts.a"),
        ("[output]\nlabel = '../x'", "output.label"),
        ("glm = 3", "must be a table"),
        ("version = 2", "version 1, not 2"),
        ('[scanner]\nwatch = "C:\\export"', "single quotes"),
        ('[scanner]\nwatch = "C:\\temp"', "single quotes"),
        ("[scanner]\nwatch = \u201cx\u201d", "straight quotes"),
        ("[glm.contrasts]\na = 'b'", "need events"),
        ("[glm]\nevents = 'none.tsv'", "events file .*none.tsv: No such file"),
        ("[preprocess]\nmask = 'study.toml'", "mask cannot be used.*'study.toml': it is not"),
    ],
)
def test_mistakes_are_named(tmp_path, text, words):
    with pytest.raises(UserError, match=words):
        make_plan(validate(load(tmp_path, text)))


def test_the_example_study_is_the_virtual_subjects_task():
    from simulator.paradigm import MOTOR_EVENTS

    path = Path(__file__).parents[2] / "examples/motor/study.toml"
    assert make_plan(validate(read_settings(path))).events == MOTOR_EVENTS
