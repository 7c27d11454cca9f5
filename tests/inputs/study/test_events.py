import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import read_events

CLEAN = "onset\tduration\ttrial_type\n1.5\t20\tcafé au lait\n30\t0\t=go/<b>\n"
EXPECTED = (Event(1.5, 20, "café au lait"), Event(30, 0, "=go/<b>"))


def read(tmp_path, content):
    path = tmp_path / "events.tsv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_events(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("lait\n", "lait\0\n# a note\n"),
        CLEAN.replace("\t", ", "),
        CLEAN.replace("\t", ";").replace(".", ","),
        CLEAN.replace("\t", ",").replace("1.5", '"1,5"'),
        CLEAN.replace("\t", "   ").replace("café au lait", '"café au lait"'),
        CLEAN.replace("\t0\t", "\tn/a\t") + "40\t1\tn/a\n",
        CLEAN.replace("onset", "Onset (s)").replace("trial_type", " Trial Type"),
        CLEAN.replace("é", "e\u0301").replace(" au", "\xa0au"),
        CLEAN.replace("\n", "\t\t\n"),
        "Run 1, motor task\n\n" + CLEAN.replace("\n", "\n\t\t\n\n"),
        "trial_type\tfile\tduration\tonset\n=go/<b>\tb\t0\t3e1\ncafé au lait\ta\t20.0\t+1.50\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_optional_columns(tmp_path):
    assert read(tmp_path, "onset\tduration\tmodulation\n-2\t4\t0.5\n") == (
        Event(-2, 4, "task", 0.5),
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no line names the columns"),
        ("onset\tduration\ttrial_type\n", "no events"),
        (CLEAN.encode("cp1252"), "Line 2 .* UTF-8"),
        (CLEAN.replace("1.5", "soon"), "line 2, the onset 'soon'"),
        (CLEAN.replace("1.5", "n/a"), "line 2, the onset"),
        (CLEAN.replace("1.5", "1e999"), "line 2, the onset"),
        (CLEAN.replace("1.5", "#REF!"), "line 2 holds the spreadsheet error"),
        (CLEAN.replace("20", "-20"), "negative"),
        (CLEAN.replace("\t", ",").replace(".", ","), "line 2 has more cells"),
        (CLEAN + "50\t2\n", "line 4 has fewer cells"),
        (CLEAN + "50\t2\tCAFÉ AU LAIT\n", "letter case"),
        (CLEAN + '50\t2\t"open\n', "unexpected end"),
    ],
)
def test_mistakes_are_named(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        read(tmp_path, content)
