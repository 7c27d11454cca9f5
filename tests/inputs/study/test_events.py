import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import read_events
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study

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
        "Onsets and durations\n" + CLEAN,
        "# The onset and duration are in seconds\n" + CLEAN,
        "Onsets, durations, conditions\n" + CLEAN.replace("\t", ","),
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


def table(*rows, header="onset duration trial_type"):
    return "".join("\t".join(row.split(" ")) + "\n" for row in [header, *rows])


def read_in_study(tmp_path, content, **glm):
    """Return the events, and the text of the warnings."""
    (tmp_path / "events.tsv").write_text(content, encoding="utf-8")
    study = load_study(validate({"glm": {"events": tmp_path / "events.tsv", **glm}}))
    return study.task.events, [alert.text for alert in study.events_alerts]


@pytest.mark.parametrize(
    ("cells", "onsets_s"),
    [
        ("858|958|1,058", [858, 958, 1058]),
        ("858.5|958.25|1,058", [858.5, 958.25, 1058]),
        ("858,5|958|1.058,5|1.158", [858.5, 958, 1058.5, 1158]),
        ("958|1,058.5|1,158", [958, 1058.5, 1158]),
        ("958|1 058|1'158", [958, 1058, 1158]),
        ("1,058|458|958", [1.058, 458, 958]),
        ("0|12,028|36,004", [0, 12.028, 36.004]),
        ("958,5|1,058", [1.058, 958.5]),
        ("100|200|300|1.125", [1.125, 100, 200, 300]),
    ],
)
def test_thousands_are_told_from_decimals(tmp_path, cells, onsets_s):
    content = "onset;duration\n" + "".join(f"{cell};5\n" for cell in cells.split("|"))
    assert [event.onset_s for event in read(tmp_path, content)] == onsets_s
    assert read_in_study(tmp_path, content)[1] == []


def test_a_point_for_thousands_is_said_and_a_comma_in_doubt_is_refused(tmp_path):
    events, (warning,) = read_in_study(tmp_path, table("858 5 a", "958 5 b", "1.058 5 a"))
    assert events[-1].onset_s == 1058
    assert "'1.058' on line 4 is read as 1058" in warning
    for rows in (["958 5 a", "1,058 5 a", "858 5 a"], ["10 958 a", "20 1,058 a"]):
        with pytest.raises(UserError, match=r"'1,058' on line 3 could be 1\.058 or 1058"):
            read(tmp_path, table(*rows))


@pytest.mark.parametrize(
    ("rows", "column"),
    [
        (["20 20000 a", "60 20000 b"], "duration"),
        (["10 500 a", "14 500 a", "18 500 a", "300 1 b"], "duration"),
        (["20000 20 a", "60000 20 b"], "onset"),
        (["20000 20000 a", "60000 20000 a"], "onset"),
    ],
)
def test_milliseconds_are_refused_unless_the_header_gives_the_unit(tmp_path, rows, column):
    with pytest.raises(UserError, match=rf"{column}s seem to be in milliseconds.*{column} \(ms\)"):
        read(tmp_path, table(*rows))
    assert not read_in_study(tmp_path, table(*rows, header="onset(s) duration_s trial_type"))[1]


def test_milliseconds_that_the_header_names(tmp_path):
    header = "Onset_ms duration(ms) trial_type"
    content = table("12,000 958 a", "24,500 1,058 a", header=header)
    assert read(tmp_path, content) == (Event(12, 0.958, "a"), Event(24.5, 1.058, "a"))
    with pytest.raises(UserError, match="seem to be in seconds"):
        read(tmp_path, table("12 20 a", "240 20 a", header=header))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (["10 33 a", "14 33 a", "18 33 a", "22 33 a"], "durations may be in milliseconds"),
        (["10 800 a", "40 800 b"], "durations may be in milliseconds"),
        (["10 20000 a"], "durations may be in milliseconds"),
        (["2000 1 a", "6000 1 a"], "onsets may be in milliseconds"),
        (["86410 5 a", "86430 5 a"], "computer's clock"),
        (["10 2 a", "12 2 ", "14 2 ", "40 2 b", "42 2 "], "3 row(s) have an empty trial_type"),
        (["10 2 a", "12  a"], "lack the duration"),
    ],
)
def test_doubts_are_said_once(tmp_path, rows, words):
    (warning,) = read_in_study(tmp_path, table(*rows))[1]
    assert words in warning


@pytest.mark.parametrize(
    "rows",
    [
        ["0 600 drug", "10 20 a", "300 20 a", "560 20 a"],
        ["0 120 a", "120 600 b"],
        ["0 6 a", "2 6 a", "4 6 a", "6 6 a"],
        [f"{onset} 300 a" for onset in range(0, 7200, 600)],
        ["s s ", "10 2 a"],
        ["10 n/a a", "20 2 a", "30 2 n/a"],
    ],
)
def test_unusual_but_sound_designs_raise_no_doubt(tmp_path, rows):
    assert read_in_study(tmp_path, table(*rows))[1] == []


@pytest.mark.parametrize("word", ["NA", "NaN", "nan", "#N/A", "<NA>"])
def test_a_missing_value_is_no_condition_unless_it_is_meant(tmp_path, word):
    content = table("10 2 go", f"20 2 {word}")
    assert read(tmp_path, content) == (Event(10, 2, "go"),)
    (warning,) = read_in_study(tmp_path, content)[1]
    assert f"trial_type {word} are left out" in warning
    meant = ((Event(10, 2, "go"), Event(20, 2, word)), [])
    assert read_in_study(tmp_path, content, contrasts={"c": f"go - {word}"}) == meant
    assert read_in_study(tmp_path, content.replace(word, f"'{word}")) == meant


@pytest.mark.parametrize("word", ["None", "null", "NULL"])
def test_a_word_that_conditions_are_called_too_stays_one_with_a_warning(tmp_path, word):
    content, both = table("10 2 go", f"20 2 {word}"), (Event(10, 2, "go"), Event(20, 2, word))
    events, (warning,) = read_in_study(tmp_path, content)
    assert events == both
    assert f"trial_type {word} are read as a condition" in warning
    assert read_in_study(tmp_path, content, contrasts={"c": f"go - {word}"}) == (both, [])
    assert read_in_study(tmp_path, content.replace(word, f"'{word}")) == (both, [])


def test_a_title_is_no_header_of_a_table_without_conditions(tmp_path):
    assert read(tmp_path, "Onsets and durations\nonsets;durations\n1;2\n") == (Event(1, 2, "task"),)


def test_the_column_of_conditions(tmp_path):
    content = table("10 2 0 go x", header="onset duration TrialType trial_type stim")
    assert read(tmp_path, content) == (Event(10, 2, "go"),)
    assert read_in_study(tmp_path, content, events_column="TrialType")[0][0].condition == "0"
    content = table("10 2 face", header="onset duration stim_type")
    events, (warning,) = read_in_study(tmp_path, content)
    assert events == (Event(10, 2, "task"),)
    assert "'stim_type' holds the conditions, name it in glm.events_column" in warning
    with pytest.raises(UserError, match="Did you mean 'stim_type'"):
        read_in_study(tmp_path, content, events_column="stimtype")


def test_real_events_are_read_as_pandas_reads_them_and_raise_no_doubt(tmp_path, data):
    pandas = pytest.importorskip("pandas")
    for path in [*data.glob("runs/*/*events.tsv"), *data.glob("field-cases/events-two*/*.tsv")]:
        rows = pandas.read_csv(path, sep="\t").itertuples()
        events, warnings = read_in_study(tmp_path, path.read_text())
        assert set(events) == {Event(row.onset, row.duration, row.trial_type) for row in rows}
        assert warnings == []
