"""NIfTI names that count on after a silence: the rest of a stalled run, or the next run."""

import time

import nibabel as nib
import pytest

from rtfmri.server.publishers import Publishers
from tests.server.faults.simulated_time import simulated_server
from tests.server.faults.test_nifti_names import texts, write_at
from tests.server.restarts import Site, unread
from tests.support import codes, in_process, indices, of_type, recorded_messages, slow_case

TR_S = 1.0
FIRST_PART = [0] + [TR_S] * 3
SCANNER = {"end_after_s": 4}


class Export:
    """Writes a counter's files, with the times that they would have if time were not simulated."""

    def __init__(self, folder, volumes):
        self._folder, self._volumes = folder, volumes
        self._now_s = self._began_s = time.time()
        self._count = 0

    def write(self, server, pauses_s, keeps_times=False):
        """Write a file after each pause. One that `keeps_times` is dated by the scan's beat."""
        for pause_s in pauses_s:
            server.wait(pause_s)
            self._now_s += pause_s
            volume = self._volumes[self._count]
            image = nib.Nifti1Image(volume.data, volume.series.grid.affine)
            image.header.set_xyzt_units("mm", "sec")
            image.header["pixdim"][4] = TR_S
            modified_s = self._began_s + self._count * TR_S if keeps_times else self._now_s
            self._count += 1
            write_at(self._folder, f"vol_{self._count:04}.nii", image.to_bytes(), modified_s)


def warnings(messages):
    return [code for code in codes(messages) if code in ("header", "tr_mismatch")]


def after_first_part(tmp_path, export, volumes, pauses_s, scanner=None, keeps_times=False):
    """Return the messages that follow the end of a run of four files."""
    files = Export(export, volumes)
    with simulated_server(tmp_path, {"scanner": SCANNER | (scanner or {})}) as server:
        files.write(server, FIRST_PART)
        files.write(server, pauses_s, keeps_times)
        server.wait(2)
        server.until("run_end")
        return unread(server)


@pytest.mark.parametrize(
    ("pauses_s", "scanner", "keeps_times"),
    [
        ([7] + [0.5] * 12 + [TR_S], {}, False),
        slow_case([7] + [0.75] * 24 + [TR_S], {}, False),
        slow_case([7] + [0.01] * 6 + [TR_S], {}, False),
        slow_case([7, TR_S, TR_S], {}, True),
        slow_case([20, 0.1, 0.1], {"volumes": 7}, False),
    ],
    ids=["a drain", "a slow drain", "a burst", "the files' times", "the run's length"],
)
def test_the_rest_of_a_stalled_run_keeps_its_indices(
    tmp_path, export, volumes, pauses_s, scanner, keeps_times
):
    messages = after_first_part(tmp_path, export, volumes, pauses_s, scanner, keeps_times)
    assert (indices(messages), warnings(messages)) == (list(range(4, 4 + len(pauses_s))), [])


@pytest.mark.slow
def test_a_replay_knows_a_drain_too(tmp_path, export, volumes):
    after_first_part(tmp_path, export, volumes, [16] + [0.5] * 30)
    in_process("replay", export, "--out", tmp_path / "again")
    assert indices(recorded_messages(tmp_path / "again" / "run-001")) == list(range(35))


@pytest.mark.parametrize(
    ("pauses_s", "scanner", "alerts"),
    [
        ([7, TR_S, TR_S], {}, ["header"]),
        slow_case([12, 0.1, 0.1, 0.1, TR_S, TR_S], {}, ["header"]),
        slow_case([7, TR_S, TR_S], {"volumes": 9}, ["header"]),
        slow_case([7, 0.1, 0.1], {"volumes": 4}, []),
        slow_case([125, TR_S, TR_S], {}, []),
    ],
    ids=["at the scan's pace", "a quick start", "cut short", "complete", "much later"],
)
def test_a_new_run_is_said_once_if_it_may_be_the_rest(
    tmp_path, export, volumes, pauses_s, scanner, alerts
):
    messages = after_first_part(tmp_path, export, volumes, pauses_s, scanner)
    assert (indices(messages), warnings(messages)) == (list(range(len(pauses_s))), alerts)
    assert ("scanner.end_after_s" in texts(messages)) == bool(alerts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pauses_s", "first", "alerts"), [([0.01] * 7, 4, []), ([TR_S] * 3, 0, ["header"])]
)
def test_the_first_file_after_the_silence_may_be_seen_half_written(
    tmp_path, export, volumes, pauses_s, first, alerts
):
    files = Export(export, volumes)
    with simulated_server(tmp_path, {"scanner": SCANNER}) as server:
        files.write(server, FIRST_PART)
        server.until("run_end")
        server.wait(2)
        (export / "vol_0005.nii").write_bytes((export / "vol_0004.nii").read_bytes()[:999])
        files.write(server, [0.1, *pauses_s])
        server.wait(2)
        messages = unread(server)
    assert indices(messages) == list(range(first, first + 1 + len(pauses_s)))
    assert warnings(messages) == alerts


@pytest.mark.slow
def test_a_restart_does_not_doubt_a_counter_that_ran_on(tmp_path, volumes):
    site = Site(tmp_path, {"scanner": {"volumes": 4}})
    files = Export(site.export, volumes)
    with site.killed_server() as server:
        files.write(server, [*FIRST_PART, 7, TR_S])
        server.wait(TR_S)
    with site.server() as server:
        files.write(server, [TR_S, TR_S])
        messages = server.until("run_end")
    assert (indices(messages), warnings(messages)) == ([2, 3], [])
    assert of_type(messages, "run_end")[0]["reason"] == "complete"


def test_the_rest_of_a_run_that_the_operator_ended_begins_no_other(
    tmp_path, export, volumes, monkeypatch
):
    orders, attend = [], Publishers.attend

    def attend_with_orders(self, runner, end_run):
        attend(self, runner, end_run)
        if orders and orders.pop():
            end_run()

    monkeypatch.setattr(Publishers, "attend", attend_with_orders)
    files = Export(export, volumes)
    with simulated_server(tmp_path, {"scanner": SCANNER}) as server:
        files.write(server, FIRST_PART)
        server.wait(0.1)
        orders.append("end")
        files.write(server, [TR_S] * 5 + [10, TR_S, TR_S])
        server.wait(2)
        messages = unread(server)
    assert indices(messages) == [0, 1, 2, 3, 0, 1, 2]
