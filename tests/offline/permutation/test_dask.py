"""A real Dask cluster on this computer: a scheduler and two worker processes."""

import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.core.errors import UserError
from rtfmri.offline.permutation import dask_executor
from rtfmri.offline.permutation.executors import ThreadExecutor, permute
from rtfmri.offline.permutation.null_distribution import ObservedScores, Scorer
from tests.offline.permutation.cases import small_problem
from tests.support import PATIENCE_S, free_port, in_process, rtfmri

# Dask leaves its sockets to the collector when the other end is killed.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@contextmanager
def process(*arguments):
    dask = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    with subprocess.Popen(dask, stderr=subprocess.DEVNULL) as started:
        try:
            yield started
        finally:
            started.kill()


@pytest.fixture
def cluster(tmp_path):
    """Add workers with ``cluster.hire(count)``."""
    port = free_port()
    address, anywhere = f"tcp://127.0.0.1:{port}", ("--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        scheduler = stack.enter_context(process("scheduler", "--port", str(port), *anywhere))

        def hire(count):
            own = "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path, *anywhere
            hired = [stack.enter_context(process("worker", address, *own)) for _ in range(count)]
            with Client(address, timeout=PATIENCE_S, set_as_default=False) as client:
                client.wait_for_workers(count, PATIENCE_S) if count else None
            return hired

        yield SimpleNamespace(address=address, scheduler=scheduler, hire=hire)


def same_as_at_home(address, meanwhile=int):
    """Return the alerts. `meanwhile` is told how many of 600 permutations are done."""
    (problem, values), alerts, done = small_problem("cca"), [], []
    job = problem, ObservedScores(9, Scorer(CpuBackend(), problem).observed(values), 2.0), 600

    def advance(count):
        done.append(count)
        meanwhile(sum(done))

    with dask_executor.connected(address) as executor:
        found = permute(*job, [executor, ThreadExecutor(CpuBackend)], alerts.append, advance)
    expected = permute(*job, [ThreadExecutor(CpuBackend, 1)], pytest.fail, int)
    assert sum(done) == 600
    assert np.array_equal(found.maxima, expected.maxima)
    assert np.array_equal(found.reached, expected.reached)
    return alerts


@pytest.mark.slow
def test_two_workers_give_the_result_of_one_process_also_if_one_is_killed(
    cluster, stored, tmp_path
):
    first, _ = cluster.hire(2)
    arguments = "analyze", *stored, "--contrast", "left_hand", "--permutations", 100, "--out"
    assert not rtfmri(*arguments, tmp_path / "far", "--dask", cluster.address).stderr
    in_process(*arguments, tmp_path / "near")
    far, near = (
        {p.name: p.read_bytes() for p in tmp_path.glob(f"{n}/*/*")} for n in ("far", "near")
    )
    assert len(far) == 10
    assert far == near

    assert not same_as_at_home(cluster.address, lambda done: done == 240 and first.kill())
    assert first.wait(PATIENCE_S)


@pytest.mark.slow
def test_this_computer_finishes_if_the_scheduler_dies(cluster):
    cluster.hire(1)
    alerts = same_as_at_home(cluster.address, lambda done: done == 60 and cluster.scheduler.kill())
    assert [alert.code for alert in alerts] == ["dask_failed"]


@pytest.mark.slow
def test_a_cluster_with_no_worker_or_another_version_is_given_up(cluster, monkeypatch):
    cluster.hire(0)
    with monkeypatch.context() as patches:
        patches.setattr(dask_executor, "PATIENCE_S", 0.1)
        assert "no worker" in same_as_at_home(cluster.address)[0].text
    cluster.hire(1)
    monkeypatch.setattr(dask_executor, "version", lambda _: "0.0")
    assert "this computer has 0.0" in same_as_at_home(cluster.address)[0].text


def test_a_wrong_address_or_a_missing_dask_is_named_before_any_work(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_executor, "CONNECT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        arguments = "analyze", *stored, "--out", tmp_path / "out", "--dask"
        for wrong in (address, f"smoke://{address}", ""):
            with pytest.raises(UserError, match="No Dask scheduler answers"):
                in_process(*arguments, wrong)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(UserError, match="the extra 'dask'"):
            in_process(*arguments, address)
    assert not (tmp_path / "out").exists()
