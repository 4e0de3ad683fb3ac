"""What worker processes need: a share of the cores, and an end when their parent ends."""

import os
import threading
import time


class RankFailed(RuntimeError):
    """A rank ended for another reason than wrong input."""


def cores() -> int:
    """Count the cores that this process may use, within any affinity or container limit."""
    from joblib import cpu_count

    return int(cpu_count())


def end_with_parent(parent: int) -> None:
    """Exit once the parent is gone, so that a killed job leaves nothing writing to its folder."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
