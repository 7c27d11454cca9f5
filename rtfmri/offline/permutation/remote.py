"""The tasks that a Dask cluster runs. Its scheduler imports this too, so the top stays light."""

import threading
from importlib.metadata import version

_own = threading.local()


def hold(problem: bytes, observed: bytes, wanted: str) -> tuple[bytes, bytes]:
    """Keep a packed job on the cluster, if the worker has the `wanted` version of rtfmri.

    As a task, and not as scattered data, a job outlives the workers that held it.
    """
    found = version("rtfmri")
    if found != wanted:
        raise RuntimeError(f"a worker has rtfmri {found}, and this computer has {wanted}")
    return problem, observed


def permute_batch(job: tuple[bytes, bytes], token: str, first: int, stop: int) -> bytes:
    """Return a packed `NullDistribution`. Each thread keeps what it prepared for the latest job."""
    from threadpoolctl import threadpool_limits

    from rtfmri.offline.permutation.null_distribution import ObservedScores, Permuter
    from rtfmri.offline.permutation.problem import Problem, packed, unpacked
    from rtfmri.processing.device.selection import cpu_factory

    if getattr(_own, "token", None) != token:
        threadpool_limits(1, user_api="blas")
        make_backend = cpu_factory(permutations=True)
        backend = make_backend()
        _own.permuter = Permuter(
            backend, unpacked(Problem, job[0]), unpacked(ObservedScores, job[1])
        )
        _own.token = token
    return packed(_own.permuter(range(first, stop)))
