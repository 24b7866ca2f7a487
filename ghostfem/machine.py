"""How much memory and how many cores this process may use, by the machine, its container or its batch job."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

# By the controller, and by the type of file system, which tells version 1 of control groups from version 2.
_LIMIT_FILES = {
    "memory": {"cgroup": ["memory.limit_in_bytes"], "cgroup2": ["memory.max", "memory.high"]},
    "cpu": {"cgroup": ["cpu.cfs_quota_us"], "cgroup2": ["cpu.max"]},
}
# How many processes were started, as told by MPICH and its kin, Open MPI, MVAPICH and srun. Slurm's SLURM_NTASKS is
# not among them, since a batch script's own commands see that too.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def memory_at_hand(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the share that a container or a batch job has. `root` holds proc and sys."""
    limits = [_read(path).strip() for path in _limit_files(root, "memory")]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdecimal())])


def memory_left() -> int:
    """What this process may still take: `memory_at_hand`, or less if others use it or `ulimit -v` is set."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [memory_at_hand(), psutil.virtual_memory().available + used.rss]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - used.vms + used.rss)
    return min(limits)


def cores_at_hand(root: Path = Path("/")) -> int:
    """Those that it may run on, or fewer if a container has only so much processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _core_quota(root) or cores)


@cache
def _core_quota(root: Path) -> int | None:
    quotas = []
    for path in _limit_files(root, "cpu"):
        words = (_read(path) + " " + _read(path.with_name("cpu.cfs_period_us"))).split()
        if len(words) > 1 and words[0].isdecimal() and words[1].isdecimal() and int(words[1]):
            quotas.append(max(1, math.ceil(int(words[0]) / int(words[1]))))
    return min(quotas, default=None)


def launched_size(environment: Mapping[str, str] = os.environ) -> int | None:
    """How many processes a launcher has started: 0 if there is none, and None if only MPI can tell, as under PMIx."""
    for name in _SIZES:
        if environment.get(name, "").isdecimal():
            return int(environment[name])
    return None if "PMIX_RANK" in environment else 0


def _limit_files(root: Path, controller: str) -> list[Path]:
    return _own_limit_files(controller) if root == Path("/") else list(_candidates(root, controller))


@cache
def _own_limit_files(controller: str) -> list[Path]:
    """Looking for them takes as long as a small solve."""
    return [path for path in _candidates(Path("/"), controller) if _read(path)]


def _candidates(root: Path, controller: str) -> Iterator[Path]:
    """The files that may limit this process: those of its control group, and of each group above it."""
    groups = _own_groups(root, controller)
    usual = [("cgroup", "/", f"/sys/fs/cgroup/{controller}"), ("cgroup2", "/", "/sys/fs/cgroup")]
    for kind, top, mount_point in {*usual, *_mounts(root)}:
        group = groups.get(kind, PurePosixPath("/"))
        # A container may see only its own branch of the hierarchy.
        below_top = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (below_top, *below_top.parents):
            yield from (root / mount_point.lstrip("/") / level / name for name in _LIMIT_FILES[controller][kind])


def _own_groups(root: Path, controller: str) -> dict[str, PurePosixPath]:
    """This process's control group for a controller, by the type of file system."""
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """For each mounted hierarchy of control groups: its type, the group at its top, and where it is mounted."""
    for line in _read(root / "proc/self/mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        kind = file_system.partition(" ")[0]
        if kind in ("cgroup", "cgroup2"):
            # A space or a backslash in a path is written in octal.
            top, mount_point = (
                re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), one) for one in mount.split()[3:5]
            )
            yield kind, top, mount_point


def _read(path: Path) -> str:
    """A file's text, or nothing on a system that lacks or hides it."""
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:
        return ""


def memory_free() -> int:
    """`memory_left`, less what the process already holds."""
    return memory_left() - psutil.Process().memory_info().rss


def forget(holder: object, *names: str) -> None:
    """Drop some cached properties to spare the memory. They are made anew if they are asked for."""
    for name in names:
        vars(holder).pop(name, None)
