"""Permutations on a Dask cluster."""

import logging
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from itertools import islice
from typing import Any

from rtfmri.core.errors import UserError, cause
from rtfmri.offline.permutation import remote
from rtfmri.offline.permutation.executors import ExecutorFailed
from rtfmri.offline.permutation.null_distribution import NullDistribution, ObservedScores
from rtfmri.offline.permutation.problem import Problem, packed, unpacked

CONNECT_S = 10.0
PATIENCE_S = 60.0
"""How long a cluster may be without any worker."""
_LOOK_S = 0.5
_BATCHES_PER_THREAD = 4


class DaskExecutor:
    """The `Executor` for a Dask cluster, from `connected`.

    Dask itself gives a lost worker's batches to others.
    """

    def __init__(self, client: Any) -> None:
        self._client = client

    def work(
        self, problem: Problem, observed: ObservedScores, batches: Sequence[range]
    ) -> Iterator[tuple[range, NullDistribution]]:
        try:
            yield from self._work(problem, observed, iter(batches), len(batches))
        except Exception as error:
            if self._client.status == "running":
                reason = cause(error).splitlines()[0].rstrip(".: ")
            else:
                reason = "its scheduler is lost"
            raise ExecutorFailed(
                "dask_failed", f"The Dask cluster has failed ({reason})."
            ) from error

    def _work(
        self, problem: Problem, observed: ObservedScores, waiting: Iterator[range], count: int
    ) -> Iterator[tuple[range, NullDistribution]]:
        from distributed import wait

        submit = self._client.submit
        token = uuid.uuid4().hex
        job = submit(remote.hold, packed(problem), packed(observed), version("rtfmri"), pure=False)
        running: dict[Any, range] = {}
        worker_seen_at = time.monotonic()
        while count:
            threads = sum(self._client.nthreads().values())
            if threads:
                worker_seen_at = time.monotonic()
            elif time.monotonic() - worker_seen_at > PATIENCE_S:
                raise TimeoutError(f"it has had no worker for {PATIENCE_S:g} s")
            room = _BATCHES_PER_THREAD * max(threads, 1) - len(running)
            for batch in islice(waiting, max(room, 0)):
                task = submit(remote.permute_batch, job, token, batch.start, batch.stop, pure=False)
                running[task] = batch
            with suppress(TimeoutError):
                wait(list(running), _LOOK_S, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                yield running.pop(future), unpacked(NullDistribution, future.result())
                count -= 1


@contextmanager
def connected(address: str) -> Iterator[DaskExecutor]:
    """Connect to a scheduler. Dask's own settings apply, such as those for TLS."""
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise UserError("--dask needs Dask. Install rtfmri with the extra 'dask'.") from None
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # Failures become alerts.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        try:
            if not address.strip():  # Dask would pick an address by itself.
                raise ValueError("it is empty")
            client = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise UserError(
                f"No Dask scheduler answers at {address!r} ({cause(error)}). "
                "Its address is like tcp://host:8786."
            ) from error
        try:
            with client.as_current():
                yield DaskExecutor(client)
        finally:
            with suppress(Exception):
                client.close(CONNECT_S)
