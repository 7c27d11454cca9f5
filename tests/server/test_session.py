"""The order of a visit's runs, and a session as it is stored."""

import json

import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.results import EndReason, RunRole
from rtfmri.core.timing import SYSTEM_CLOCK
from rtfmri.inputs.scanner.assembly import RunAssembler, RunLimits
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.processing.device.selection import Devices
from rtfmri.server.controls import handle_command
from rtfmri.server.recovery import Recovery
from rtfmri.server.runner import Runner
from rtfmri.server.session import RunOutputs, Session, SessionState
from tests.support import SHORT_EVENTS

LOCALIZED = {"localizer": {"runs": [1]}, "rois": {"a": {"contrast": "left_hand", "voxels": 9}}}


def study_of(settings):
    return load_study(validate(settings), SHORT_EVENTS)


def play(runner, volumes):
    runner.begin(volumes[0].series)
    for volume in volumes:
        runner.analyse(volume, 0.0)
    runner.end(EndReason.COMPLETE)


def test_a_run_that_gave_nothing_is_repeated_and_the_operators_choice_follows_it(outcome):
    session = Session(study_of({"calibration": {"runs": [1]}}))
    roles = []
    for model in (None, outcome.model, None, None):
        config, _ = session.begin_run()
        roles.append(config.role)
        if len(roles) == 1:
            session.choose(RunRole.LOCALIZER)
        session.end_run(f"run-{len(roles)}", RunOutputs(model))
    assert roles == [RunRole.CALIBRATION] * 2 + [RunRole.LOCALIZER] * 2
    assert (session.state.done, session.state.ended, session.state.model_run) == (1, 4, "run-2")
    assert session.next_config().model is outcome.model
    assert session.study.resources.model is None


def test_feedback_cannot_be_chosen_before_its_localizer():
    session = Session(study_of(LOCALIZED))
    with pytest.raises(UserError, match="needs its localizer"):
        session.choose(RunRole.TASK)
    assert session.next_role is RunRole.LOCALIZER


def test_a_stored_session_gives_the_next_run_what_the_living_one_does(cpu, tmp_path, volumes):
    study, sent = study_of(LOCALIZED), []
    runner = Runner(study, Devices(cpu), tmp_path, Dispatcher([sent.append]))
    play(runner, volumes)
    (peak_mm,) = [message["peak_mm"] for message in sent if message["type"] == "localizer"]
    roi = {"name": "b", "contrast": "left_hand", "window": False, "voxels": 4, "at_mm": peak_mm}
    handle_command({"action": "roi", "threshold_z": 1.0, **roi}, runner, pytest.fail)

    state = SessionState.model_validate(json.loads(runner.session.state.model_dump_json()))
    loaded = Session(study)
    loaded.restore(state, state.read_resources(study, tmp_path))
    expected, found = runner.session.next_config(), loaded.next_config()
    assert (found.role, list(found.signals), found.same_head) == (RunRole.TASK, ["a", "b"], True)
    assert found.recorded_settings == expected.recorded_settings
    for ours, theirs in zip(
        (found.reference, *found.rois.values()),
        (expected.reference, *expected.rois.values()),
        strict=True,
    ):
        np.testing.assert_array_equal(ours.data, theirs.data)
        np.testing.assert_allclose(ours.grid.affine, theirs.grid.affine, atol=1e-4)


def test_a_change_that_a_crash_kept_from_being_announced_is_forgotten_for_good(cpu, tmp_path):
    study = study_of({})

    def start():
        """Return a runner as a server would have it after its start."""
        recovery = Recovery(study, tmp_path)
        assert recovery.alerts == []
        journal = recovery.open_journal()
        journals.append(journal)
        dispatcher = Dispatcher([], journal, len(recovery.history))
        runner = Runner(study, Devices(cpu), tmp_path, dispatcher)
        if recovery.entries is not None:
            recovery.restore(runner, RunAssembler(runner, RunLimits()), None, journal, SYSTEM_CLOCK)
        return runner

    journals = []
    try:
        runner = start()
        handle_command({"action": "role", "role": "localizer"}, runner, pytest.fail)
        runner.session.choose(RunRole.TASK)
        runner.store_session()  # The crash comes before its message.
        assert start().session.next_role is RunRole.LOCALIZER
        # That start has used up the message's number, with its alert about the restart.
        assert start().session.next_role is RunRole.LOCALIZER
    finally:
        for journal in journals:
            journal.discard()


@pytest.mark.parametrize(
    ("due", "choices", "wanted"),
    [
        ([1], [], False),
        ([1, 2], [RunRole.TASK], True),
        ([1], [RunRole.CALIBRATION, RunRole.TASK], True),
    ],
)
def test_a_restart_keeps_the_examples_whenever_more_calibration_was_in_view(
    outcome, due, choices, wanted
):
    study = study_of({"calibration": {"runs": due}})
    session = Session(study)
    session.begin_run()
    session.end_run("run-001", RunOutputs(outcome.model))
    for role in choices:
        session.choose(role)
    assert session.state.wants_examples(study) == wanted


def test_a_session_whose_model_has_gone_is_refused_without_naming_its_folder(tmp_path):
    state = SessionState(roles={}, model_run="run-001")
    with pytest.raises(UserError, match="missing or damaged") as refusal:
        state.read_resources(study_of({}), tmp_path / "Surname")
    assert "Surname" not in str(refusal.value)
