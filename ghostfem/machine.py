"""How much memory this process may use, by the machine, its container or batch job, and `ulimit -v`."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

# By the type of file system, which tells version 1 of control groups from version 2.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_USUAL_MOUNTS = (("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup"))


def memory_at_hand(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the share that a container or a batch job has. `root` holds proc and sys."""
    limits = [_read(path).strip() for path in (_own_limit_files() if root == Path("/") else _limit_files(root))]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdecimal())])


def memory_left() -> int:
    """What this process may still take: `memory_at_hand`, or less if others use it or `ulimit -v` is set."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [memory_at_hand(), psutil.virtual_memory().available + used.rss]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - used.vms + used.rss)
    return min(limits)


@cache
def _own_limit_files() -> list[Path]:
    """Looking for them takes as long as a small solve."""
    return [path for path in _limit_files(Path("/")) if _read(path)]


def _limit_files(root: Path) -> Iterator[Path]:
    """The files that may limit this process: those of its control group, and of each group above it."""
    groups = _own_groups(root)
    for kind, top, mount_point in {*_USUAL_MOUNTS, *_mounts(root)}:
        group = groups.get(kind, PurePosixPath("/"))
        # A container may see only its own branch of the hierarchy.
        below_top = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (below_top, *below_top.parents):
            yield root / mount_point.lstrip("/") / level / _LIMIT_FILES[kind]


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's control group for memory, by the type of file system."""
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """For each mounted hierarchy of control groups: its type, the group at its top, and where it is mounted."""
    for line in _read(root / "proc/self/mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        kind = file_system.partition(" ")[0]
        if kind in _LIMIT_FILES:
            top, mount_point = mount.split()[3:5]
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
