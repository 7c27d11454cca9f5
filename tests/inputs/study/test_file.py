import re
import tomllib
from pathlib import Path
from typing import Annotated

import pytest
from pydantic import TypeAdapter

from rtfmri.cli.options import shortcut_settings
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.file import merge, read_settings, template, validate
from rtfmri.inputs.study.schema.bridges import BRIDGES
from rtfmri.inputs.study.schema.study import NAMED, SECTIONS, StudySettings
from rtfmri.inputs.study.study import load_study

ROI = "[rois.motor]\ncentre_mm = [0, 0, 0]\nradius_mm = 5\n"
SIGNAL = f"{ROI}[signals.s]\nrois = ['motor']\n"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_text(text, encoding)
    return read_settings(tmp_path / "study.toml")


def test_the_template_holds_the_defaults_and_every_example_is_valid(tmp_path):
    assert validate(load(tmp_path, template())) == StudySettings()
    uncommented = tomllib.loads(re.sub(r"(?m)^# (?=\w+ = |\[)", "", template()))
    tables = [(uncommented[name], model) for name, model in SECTIONS.items()]
    tables += [(uncommented[name]["NAME"], model) for name, model in NAMED.items()]
    tables += [(uncommented["bridges"][name], model) for name, model in BRIDGES.items()]
    for table, model in tables:
        assert list(table) == list(model.model_fields)
        for key, value in table.items():  # One by one, as some exclude others.
            field = model.model_fields[key]
            TypeAdapter(Annotated[field.annotation, field]).validate_python(value)
    sections = {name: uncommented[name] for name in SECTIONS if name != "denoise"}
    assert validate(sections).glm.contrasts["hands"] == "left - right"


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
        ("rois = 3", r"write \[rois.NAME\]"),
        ("[rois.a]", r"in \[rois.a\]: give a mask, a sphere"),
        ("[rois.a]\nradius = 3", r"Did you mean 'radius_mm' under \[rois.a\]"),
        ("[rois.a]\ncenter_mm = [1, 2, 3]", "Did you mean 'centre_mm'"),
        ("[rois.a]\nradius_mm = 3", "both centre_mm and radius_mm"),
        ("[rois.a]\nradius_mm = 3\ncentre_mm = [1, 2]", "centre_mm should have at least 3"),
        ("[rois.a]\nvoxels = 3\ncontrast = 'x'", "set localizer.runs"),
        ("[rois]\n' ' = 'a.nii'", "' ' cannot be a name"),
        ("[rois]\na = 'x.nii'\nA = 'x.nii'", "only in letter case"),
        ("[rois]\na = 'x.nii'", "ROI 'a' cannot be used"),
        (f"{ROI}[signals.s]\nrois = ['moter']", "'moter', which does not exist. Did you mean"),
        (f"{ROI}[signals.s]\nrois = 'motor'", "signals.s.rois should be a list"),
        (f"{SIGNAL}kind = 'difference'", "needs 2 name"),
        (f"{SIGNAL}label = 'x'", "label is for kind 'probability'"),
        (f"{SIGNAL}range = [1, 1]", "must differ"),
        (f"{SIGNAL}timing = 'block_end'", "needs events with a task block"),
        (f"{SIGNAL}[denoise]\nmasks = ['motor']", "which denoise.masks removes"),
        (f"{ROI}[feedback]\nbaseline = ['Rest']", "Did you mean 'rest'"),
        (f"{ROI}[feedback]\nsham = 'run-001'", "sham should be a list"),
        ("[signals.s]\nkind = 'probability'\nlabel = 'x'", "needs a classifier"),
        ("[localizer]\nruns = [1]", "Localizer runs need events"),
        ("localizer.runs = [1]\ncalibration.runs = [1]", "cannot be both"),
        ("[plugins.p]", "either a file or an entry_point"),
        ("[bridges.tvb]", "Did you mean 'tbv'"),
        ("[bridges]\ntbv = true", r"write \[bridges.tbv\]"),
        ("[bridges.files]", "bridges.files.folder is missing"),
        (f"{ROI}[bridges.opennft]\nlabels.Rest = 'B'", "no condition. Did you mean 'rest'"),
        ("[bridges.opennft]", "needs a feedback signal"),
        ("[preprocess]\nmask = 'study.toml'", "mask cannot be used.*'study.toml': it is not"),
    ],
)
def test_mistakes_are_named(tmp_path, text, words):
    with pytest.raises(UserError, match=words):
        load_study(validate(load(tmp_path, text)))


def test_the_example_study_is_the_virtual_subjects_task():
    from simulator.paradigm import MOTOR_EVENTS

    path = Path(__file__).parents[3] / "examples/motor/study.toml"
    assert load_study(validate(read_settings(path))).task.events == MOTOR_EVENTS
