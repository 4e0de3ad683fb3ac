"""Run Python in a new process that need not import the large libraries again.

Importing torch and the others takes most of a short command's time. So a server process imports
them once, and each command is a fork of it. The command still imports omni-fm and its plugins
anew, and has its own environment, signals and exit status.

Start a real interpreter (``jobs.start``) to test what is imported, or how the interpreter exits.
This file must not import omni-fm, which has to see the command's environment.
"""

import atexit
import gc
import multiprocessing
import os
import runpy
import subprocess
import sys
import time
from multiprocessing.connection import Connection

# Not huggingface_hub or transformers, which read the environment when they are imported.
LIBRARIES = [
    "lightgbm",
    "matplotlib.figure",
    "pandas",
    "pyarrow.parquet",
    "scipy.stats",
    "sklearn.cluster",
    "sklearn.manifold",
    "torch._dynamo",
]

# A rank ends when its parent is not the supervisor, and a fork's parent is the server.
_RANK = """
import runpy, sys, omni_fm.processes
omni_fm.processes.end_with_parent = lambda parent: None
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(LIBRARIES)


class ForkedPython:
    """Start ``python -m MODULE ...`` or ``python -c PROGRAM ...``, much as ``Popen`` does.

    ``environment`` replaces the whole environment. Output and errors go to one pipe, or without
    ``capture`` to this process's standard error.
    """

    def __init__(
        self, *arguments, environment=None, folder=".", new_process_group=False, capture=True
    ):
        self.args = [str(argument) for argument in arguments]
        environment = dict(os.environ if environment is None else environment)
        if capture:
            self._output, writer = _CONTEXT.Pipe(duplex=False)
        else:
            writer = Connection(os.dup(2), readable=False)
        self._process = _CONTEXT.Process(
            target=_run_in_fork,
            args=(self.args, environment, os.path.abspath(folder), new_process_group, writer),
        )
        with writer:
            self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self):
        self._process.join()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()

    def communicate(self, timeout=300):
        """Wait until the process and its children have closed the pipe. Return (output, None)."""
        deadline = time.monotonic() + timeout
        chunks = []
        with self._output:
            while self._output.poll(max(0, deadline - time.monotonic())):
                chunk = os.read(self._output.fileno(), 2**16)
                if not chunk:
                    self.wait()
                    return b"".join(chunks).decode(), None
                chunks.append(chunk)
        raise subprocess.TimeoutExpired(self.args, timeout, b"".join(chunks))


def run_forked(*arguments, **options):
    """Run Python to its end, and return its exit status and all that it printed."""
    process = ForkedPython(*arguments, **options)
    try:
        printed = process.communicate()[0]
    finally:
        process.kill()
    return process.returncode, printed


def fork_rank(command, env, process_group):
    """Stand in for the ``Popen`` with which ``--nproc`` starts a rank."""
    arguments = command[command.index("-m") + 1 :]
    return ForkedPython(
        "-c",
        _RANK,
        *arguments,
        environment=env,
        new_process_group=process_group == 0,
        capture=False,
    )


def _run_in_fork(arguments, environment, folder, new_process_group, writer):
    gc.freeze()  # searching the libraries' objects for garbage would copy the server's memory
    if new_process_group:
        os.setpgid(0, 0)
    with writer:
        os.dup2(writer.fileno(), 1)
        os.dup2(writer.fileno(), 2)
    # The server's streams remember whether their old files could seek.
    sys.stdout = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))

    flag, module_or_program, *rest = arguments
    sys.argv = [flag, *rest]
    try:
        if flag == "-m":
            runpy.run_module(module_or_program, run_name="__main__", alter_sys=True)
        else:
            exec(module_or_program, {"__name__": "__main__"})
    finally:
        atexit._run_exitfuncs()  # multiprocessing would exit without them
