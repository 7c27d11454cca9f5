import pytest

from bci_apps.keyboard.app import Keyboard
from bci_apps.keyboard.words import Completer, common_words, read_words
from rtfmri.core.errors import UserError
from tests.bci_apps.drivers import Keys, Script


def steer(keys, column, row):
    """Stop on seeing the ring arrive, as an unpractised person does, and then rest."""
    app = keys.runner.app
    for axis, goal, back, forth in ((0, column, "left", "right"), (1, row, "up", "down")):
        sign = 1 if goal > app.scene.ring[axis] else -1

        def has_arrived(axis=axis, goal=goal, sign=sign):
            return sign * (goal - app.scene.ring[axis]) < 0.01

        keys.hold(forth if sign > 0 else back, until=has_arrived)
    keys.hold(None, 20)


@pytest.mark.parametrize("lag_s", [3.0, 5.0, 7.0])
def test_the_cursor_stops_where_the_ring_was(lag_s):
    app = Keyboard()
    keys = Keys(app, lag_s)
    for cell in ((2, 3), (4, 1), (0, 4), (5, 2)):
        steer(keys, *cell)
    assert app.scene.text == "QEVM"


def test_without_the_aids_the_same_person_overshoots():
    app = Keyboard(aids=False)
    steer(Keys(app), 2, 2)
    assert app.scene.text == "H"  # J was meant, two keys earlier.


def test_words_repeats_and_delete(tmp_path):
    (tmp_path / "words.txt").write_text("Guzzi\nducati\nhonda\n")
    app = Keyboard(words=tmp_path / "words.txt")
    keys = Keys(app)
    keys.hold(None, 30)
    assert app.scene.text == ""
    steer(keys, 1, 2)
    keys.hold(None, 30)
    assert app.scene.text == "I"
    keys.hold("left", 4)
    keys.hold(None, 20)
    assert app.scene.text == "II"
    steer(keys, 6, 4)
    keys.hold("right", 4)
    keys.hold(None, 20)
    assert app.scene.text == ""
    steer(keys, 3, 0)
    assert app.scene.text == "GUZZI "
    steer(keys, 6, 4)
    assert app.scene.text == ""


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        ("....R.......L.........", ""),
        ("RRRRRRR.RRRRRRR........", "M"),
        ("RRRRRRRRRR..U.......", "L"),
    ],
)
def test_one_wrong_volume_changes_nothing(labels, text):
    names = {".": "rest", "R": "right_hand", "L": "left_hand", "U": "left_foot"}
    script = Script(Keyboard())
    script.begin()
    for index, letter in enumerate(labels):
        script.result(index, names[letter])
        script.wait(1)
    assert script.runner.app.scene.text == text


def test_a_malformed_question_is_ignored():
    script = Script(Keyboard())
    for data in ({"text": "Ready?"}, None, {"text": 3}, ["text"]):
        script.give("app_event", app="operator", name="question", data=data)
    assert script.runner.app.scene.question == "Ready?"


def test_completion():
    english = Completer(common_words("en"))
    assert any("THANK" in english.offer("THANK"[:length], 3) for length in range(5))
    assert not set(english.offer("T", 3)) & set(english.offer("TH", 3))
    assert english.offer("ZZQ", 3) == english.offer("FUC", 3) == []
    assert Completer(["Übung"]).offer("UB", 3) == ["ÜBUNG"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_word_list_as_people_save_it(tmp_path, encoding):
    path = tmp_path / "words.csv"
    path.write_bytes('# mine\r\n water ;\r\n\r\n"thank  you"\r\ncafe\u0301'.encode(encoding))
    assert read_words(path) == ["water", "thank you", "caf\xe9"]
    path.write_text("\n")
    with pytest.raises(UserError, match="no words"):
        read_words(path)


def test_the_text_outlasts_a_run_until_the_operator_clears_it():
    app = Keyboard()
    steer(Keys(app), 1, 2)
    script = Script(app)
    script.give("app_event", app="operator", name="question", data={"text": "Who?"})
    script.sent.clear()
    script.begin()
    assert (app.scene.text, script.sent[0][1]["text"]) == ("I", "Who?")
    script.give("app_event", app="operator", name="question", data={"text": ""})
    assert (app.scene.text, app.scene.question) == ("", "")
