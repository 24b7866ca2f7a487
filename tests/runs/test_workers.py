"""The order in which a process of `--jobs` starts. The wrong one deadlocks on Windows."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

# A worker that notes what it has loaded when its thread starts, and a task that tells what compiled code came later.
WORKER = """
import sys, threading
from importlib.machinery import EXTENSION_SUFFIXES
from ghostfem.runs import workers

def compiled():
    files = {name: str(vars(module).get("__file__")) for name, module in list(sys.modules.items())}
    return {name for name, file in files.items() if file.endswith(tuple(EXTENSION_SUFFIXES))}

def noting(thread, start=threading.Thread.start):
    loaded.append(compiled())
    start(thread)

def loaded_late(names):
    import ghostfem as gf

    for name in names:
        gf.solve(gf.load_case(name))
    yield sorted(compiled() - loaded[0])

loaded, threading.Thread.start = [], noting
workers._work(is_on_windows=sys.argv[1] == "Windows")
"""


def loaded_late(names):
    """Stands for the worker's function of that name, since a task is sent by its name."""


@pytest.mark.parametrize(
    ("system", "names"),
    [("Linux", ["double-layer"]), pytest.param("Windows", ["porous", "nanopore-flow"], marks=pytest.mark.slow)],
)
def test_compiled_libraries_are_loaded_before_a_thread_waits_on_standard_input(system, names, monkeypatch):
    monkeypatch.setattr(loaded_late, "__module__", "__main__")
    monkeypatch.setattr("__main__.loaded_late", loaded_late, raising=False)
    command, pipe = [sys.executable, "-c", WORKER, system], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=Path(__file__).parents[2]) as worker:
        worker.stdin.write(pickle.dumps((loaded_late, (names,))))
        worker.stdin.flush()
        _, late = pickle.load(worker.stdout)
    assert late == []
