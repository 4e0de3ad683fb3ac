"""Share recordings among ranks, and let the ranks wait for each other without a time limit.

A *rank* is one of the processes of a job. A *collective* is an exchange in which every rank takes
part. It fails if one rank comes minutes later than the others, as a rank with a long recording
would. So a thread on each rank keeps telling the others whether that rank is still busy. A rank
that has died is still noticed, because its thread is gone too.
"""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from omni_fm.extension.errors import ProcessFailed
from omni_fm.ranks import Ranks

T = TypeVar("T")

# The states of a rank. The state of the job is the largest of them.
_DONE, _BUSY, _FAILED = 0, 1, 2
_SECONDS_BETWEEN_REPORTS = 0.25


def balanced_shares(sizes: Mapping[str, int], n_ranks: int) -> list[list[str]]:
    """Divide recordings among the ranks, so that each rank gets about the same number of bytes.

    The largest recording comes first, and each goes to the rank that has the least so far.
    """
    shares: list[list[str]] = [[] for _ in range(n_ranks)]
    loads = [0] * n_ranks
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        rank = loads.index(min(loads))
        shares[rank].append(name)
        loads[rank] += sizes[name]
    return [sorted(share) for share in shares]


def run_and_gather(ranks: Ranks, work: Callable[[], T]) -> list[T]:
    """Call ``work`` on every rank, and return the results in rank order, however long it takes.

    Every rank must call this. ``work`` itself must not use a collective.
    """
    if ranks.size == 1:
        return [work()]
    state = _BUSY
    has_ended = threading.Event()

    def report_until_the_job_ends() -> int:
        while (job_state := ranks.largest(state)) == _BUSY:
            # A rank that has ended need not pause: the collective waits for the busy ranks.
            has_ended.wait(_SECONDS_BETWEEN_REPORTS)
        return job_state

    with ThreadPoolExecutor(max_workers=1) as thread:
        final_state = thread.submit(report_until_the_job_ends)
        try:
            result = work()
            state = _DONE
        except BaseException:
            state = _FAILED
            raise
        finally:
            has_ended.set()
    if final_state.result() == _FAILED:
        raise ProcessFailed(f"Rank {ranks.rank} stops, because another rank has failed.")
    return ranks.gather(result)


def run_on_first_rank(ranks: Ranks, work: Callable[[], T]) -> T:
    """Call ``work`` on the first rank only, and return its result on every rank."""
    return run_and_gather(ranks, lambda: [work()] if ranks.is_first else [])[0][0]
