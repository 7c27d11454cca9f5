"""A lab's files that are named like our packages are never run, and are pointed out."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

import pytest

from rtfmri.core.entry_points import load_entry_point, module_command
from rtfmri.core.errors import UserError
from tests.support import free_port, in_process, rtfmri

ROOT = Path(__file__).parents[2]
COMMANDS = {
    "calibration": ["calibrate", "paradigm", "demo"],
    "bci_apps": ["app", "ask", "demo"],
    "simulator": ["simulate", "demo"],
}


@pytest.fixture
def lab(tmp_path):
    """A lab's folder. The test fails if a file from `write_script` is run."""
    folder = tmp_path / "lab"
    folder.mkdir()
    yield folder
    assert not list(folder.rglob("*.ran"))


def write_script(path):
    path.parent.mkdir(exist_ok=True)
    path.write_text("open(__file__ + '.ran', 'w').close()\n")
    return path


def environment(*folders):
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}


def listed_commands(help_text):
    table = help_text.partition("Commands:\n")[2].partition("\n\n")[0]
    return dict(line.split(maxsplit=1) for line in table.splitlines())


@pytest.mark.parametrize(
    ("package", "file", "where"),
    [
        ("calibration", "calibration.py", "working folder"),
        ("calibration", "calibration/__init__.py", "PYTHONPATH"),
        ("bci_apps", "bci_apps.py", "PYTHONPATH"),
        ("simulator", "simulator/__init__.py", "working folder"),
    ],
)
def test_the_commands_stay_and_name_the_file_in_their_way(lab, package, file, where):
    write_script(lab / file)
    in_the_way = f"{lab / file.removesuffix('/__init__.py')} is in the way"
    if where == "PYTHONPATH":
        options = {"cwd": lab.parent, "env": environment(lab, ROOT)}
    else:
        options = {"cwd": lab, "env": environment(ROOT)}

    help_text = rtfmri("--help", **options).stdout
    listed = listed_commands(help_text)
    assert {"calibrate", "paradigm", "app", "ask", "simulate", "demo"} <= listed.keys()
    assert {name for name in listed if "Unavailable" in listed[name]} == set(COMMANDS[package])
    assert help_text.count(in_the_way) == 1

    error = rtfmri(COMMANDS[package][0], "word", "--out", "x", status=1, **options).stderr
    assert in_the_way in error
    assert "Rename" in error


def test_the_demo_is_refused_for_a_package_that_it_imports_late(lab):
    path = write_script(lab / "calibration.py")
    refused = rtfmri("demo", "--help", status=1, cwd=lab, env=environment(ROOT))
    assert f"{path} is in the way" in refused.stderr


def test_other_commands_are_not_bothered(lab):
    for package in ("calibration", "bci_apps"):
        write_script(lab / f"{package}.py")
    options = {"cwd": lab, "env": environment(ROOT)}
    assert rtfmri("init", **options).stderr == ""
    # The format is checked after all of the command's imports.
    error = rtfmri("simulate", "--to", "export", "--format", "mosiac", status=1, **options).stderr
    assert "'mosaic'" in error
    assert "in the way" not in error


@pytest.mark.parametrize("ours", ["as installed", "on the path"])
def test_a_plain_folder_stops_nothing_and_its_scripts_are_not_run(lab, ours):
    """Python prefers such a folder to an editable install, but not to a package on the path."""
    for package in COMMANDS:
        write_script(lab / package / "commands.py")
    folders = [ROOT] if ours == "on the path" else []
    options = {"cwd": lab, "env": environment(*folders)}
    assert rtfmri("paradigm", "left_hand", "--out", "events.tsv", **options).stderr == ""
    assert (lab / "events.tsv").exists()


def test_a_child_process_runs_our_module_and_not_a_script_in_a_plain_folder(lab):
    write_script(lab / "simulator/children.py")
    subprocess.run(module_command("simulator.children"), cwd=lab, env=environment(lab), check=True)


def test_a_child_process_names_the_file_in_its_way(lab):
    path = write_script(lab / "simulator.py")
    command = module_command("simulator.children")
    done = subprocess.run(command, env=environment(lab, ROOT), capture_output=True, text=True)
    assert done.returncode == 1
    assert f"{path} is in the way" in done.stderr


def test_a_server_with_calibration_runs_names_the_file_in_its_way(lab, export, monkeypatch):
    path = write_script(lab / "calibration.py")
    for module in ("calibration", "calibration.live"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.syspath_prepend(lab)
    study = ROOT / "examples/bci/study.toml"
    arguments = ("--study", study, "--watch", export, "--out", lab / "out", "--port", free_port())
    with pytest.raises(UserError, match="is in the way") as raised:
        in_process("serve", *arguments)
    assert str(path) in str(raised.value)


def test_a_copy_of_the_source_in_the_working_folder_is_in_nobodys_way(lab):
    for package in ("rtfmri", *COMMANDS):
        shutil.copytree(ROOT / package, lab / package, ignore=shutil.ignore_patterns("*.nb?"))
    done = rtfmri("--help", cwd=lab, env=environment(ROOT))
    assert "Unavailable" not in listed_commands(done.stdout)["calibrate"]
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("group", "name", "package"),
    [("rtfmri.analyses", "calibration", "calibration"), ("rtfmri.apps", "cues", "bci_apps")],
)
def test_the_trainer_and_the_apps_are_refused_too(lab, monkeypatch, group, name, package):
    path = write_script(lab / f"{package}.py")
    monkeypatch.delitem(sys.modules, package, raising=False)
    monkeypatch.syspath_prepend(lab)
    with pytest.raises(UserError, match="is in the way") as raised:
        load_entry_point(entry_points(group=group)[name])
    assert str(path) in str(raised.value)


def test_the_entry_points_of_other_packages_are_loaded_as_they_are():
    assert load_entry_point(EntryPoint("demo", "pathlib:Path", "rtfmri.commands")) is Path
