"""What can be checked of the images without an engine."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from typer.main import get_command

from rtfmri.cli import build_app
from rtfmri.inputs.study.file import read_settings, validate
from rtfmri.inputs.study.study import load_study
from tests.support import server_thread

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]


def test_the_image_gets_each_package_and_nothing_else():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = {name[:-1] for name in project["tool"]["setuptools"]["packages"]["find"]["include"]}
    copied = {name for line in re.findall("^COPY (.*) ", DOCKERFILE, re.M) for name in line.split()}
    let_in = re.findall("^!(.*)", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.M)
    assert copied == set(let_in) == packages | {"pyproject.toml", "constraints.txt", "README.md"}
    assert "cuda12" in project["project"]["optional-dependencies"]


def test_nothing_runs_as_root_or_listens_beyond_the_hosts_loopback():
    _, _, *images = re.split("^FROM ", DOCKERFILE, flags=re.M)
    assert [image.strip().splitlines()[-1] for image in images] == ["USER 1000:1000"] * 2
    assert all(service["user"].endswith(":-1000:1000}") for service in SERVICES.values())
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert ports == [f"127.0.0.1:{port}:{port}" for port in (5570, 5571, 5572)]


def test_the_commands_and_the_study_are_sound():
    for service in SERVICES.values():
        name, *arguments = service["command"]
        get_command(build_app()).commands[name].make_context(name, arguments)
    assert load_study(validate(read_settings(ROOT / "docker/study/study.toml"))).task.contrasts


@pytest.mark.slow
def test_the_health_check_tells_a_ready_server_from_none(tmp_path, export):
    def status(port):
        code = SERVICES["server"]["healthcheck"]["test"][-1].replace("Client()", f"Client({port})")
        return subprocess.run([sys.executable, "-c", code], capture_output=True).returncode

    with server_thread(tmp_path) as client:
        assert status(client.port) == 0
    assert status(client.port) == 1
