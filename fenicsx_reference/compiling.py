"""Compiles forms, and turns what can go wrong with that into a message.

FFCx marks a form that is being compiled by an empty C file, and waits for any that it finds. One that a killed run left
would stall every later run. So the reference has a cache of its own, and compiles under a lock that ends with the
process. A mark that is found under that lock is stale.
"""

import fcntl
import os
import shutil
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem, jit

from ghostfem.errors import SolveError


def compiled(form: ufl.Form) -> Any:
    """Rank 0 compiles a form that is not in the cache, and the others load it."""
    comm = form.ufl_domain().ufl_cargo().comm
    cache = Path(jit.get_options()["cache_dir"]) / "ghostfem"
    try:
        with _alone_in(cache) if comm.rank == 0 else nullcontext():
            return fem.form(form, jit_options={"cache_dir": cache})
    except Exception as error:  # cffi and setuptools raise many kinds, and dolfinx passes them on as RuntimeError
        raise SolveError(_explained(error, cache)) from None


@contextmanager
def _alone_in(cache: Path) -> Iterator[None]:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        lock = (cache / "lock").open("a")
    except OSError:  # FFCx then fails on all ranks together
        yield
        return
    with lock:
        with suppress(OSError):  # some cluster file systems have no locks, and there FFCx's marks must stay
            fcntl.flock(lock, fcntl.LOCK_EX)
            names = {path.name for path in cache.iterdir()}
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (cache / name).unlink()
        yield


def _explained(error: Exception, cache: Path) -> str:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        cause = f"there is no C compiler '{compiler}'. Install one (gcc on Debian), or name it in CC"
    elif not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        cause = "Python's headers are missing. Install them (python3-dev on Debian)"
    else:
        cause = f"{str(error).strip()[-300:]}. Its cache is {cache}, which XDG_CACHE_HOME moves"
    return f"The FEniCSx reference compiles its forms as it runs, and that failed: {cause}."
