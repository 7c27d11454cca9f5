"""The manual says what the code does."""

import ast
import re
import runpy
import tomllib

import pytest
from typer.main import get_command

import bci_apps
import rtfmri
from rtfmri.cli import build_app
from rtfmri.inputs.study.file import merge, read_settings, validate
from tests.manual.pages import PAGES, ROOT, blocks_of
from tests.support import sphere

PACKAGES = ("rtfmri", "calibration", "bci_apps", "simulator")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def anchors(page):
    headings = re.findall("^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_settings_in_the_pages_are_valid(tmp_path):
    blocks = [block for page in PAGES for block in blocks_of(page, "toml")]
    assert len(blocks) > 10
    for block in blocks:
        (tmp_path / "study.toml").write_text(block, "utf-8")
        validate(merge({"rois": {"motor": sphere()}}, read_settings(tmp_path / "study.toml")))


def test_the_page_of_settings_is_the_schemas():
    made = runpy.run_path(str(ROOT / "docs/make_settings.py"))["page"]()
    assert text_of("settings.md") == made, "Run: python docs/make_settings.py"


def test_every_command_option_and_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name, command in get_command(build_app()).commands.items():
        assert re.search(rf"^## .*\b{name}\b", text_of("commands.md"), re.M), name
        flags = [flag for option in command.params for flag in option.opts if flag[:2] == "--"]
        assert [flag for flag in flags if not re.search(rf"{flag}\b", manual)] == []
    for package in (rtfmri, bci_apps):
        assert all(f"`{package.__name__}.{name}`" in text_of("api.md") for name in package.__all__)


def test_troubleshooting_has_the_alert_codes_of_the_source():
    sources = [p for name in ("rtfmri", "calibration") for p in (ROOT / name).rglob("*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    calls = [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") == "Alert"]
    raised = {
        call.args[1].value
        for call in calls
        if isinstance(getattr(call.args[1:2] and call.args[1], "value", None), str)
    }
    cells = re.findall(r"^\| (`.*?`) \|", text_of("troubleshooting.md"), re.M)
    explained = set(re.findall(r"`(\w+)`", " ".join(cells)))
    assert len(raised) > 40
    assert raised <= explained <= {node.value for node in nodes if isinstance(node, ast.Constant)}


def test_the_architecture_has_the_layers_that_are_enforced():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    outer, inner = (contract["layers"] for contract in contracts["contracts"][:2])
    section = text_of("architecture.md").split("## Packages")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?`) \|", section, re.M)
    assert re.findall(r"\w+", " ".join(cells)) == re.findall(r"\w+", " ".join(outer[:-1] + inner))


def test_the_architecture_names_files_and_classes_that_exist():
    paths = [path for name in PACKAGES for path in (ROOT / name, *(ROOT / name).rglob("*"))]
    source = "".join(path.read_text("utf-8") for path in paths if path.suffix == ".py")
    named = set(re.findall(r"`([\w/.]+)`", text_of("architecture.md"))) - {"tests/"}
    places = {name for name in named if "/" in name or name.endswith(".py")}
    classes = {name.split(".")[0] for name in named if name[0].isupper()}
    assert len(places) > 20
    for place in places:
        assert any(path.as_posix().endswith("/" + place.rstrip("/")) for path in paths), place
    assert [name for name in classes if not re.search(rf"^(class )?{name}\b", source, re.M)] == []
