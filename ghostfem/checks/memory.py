"""How much memory a case needs, known before anything is allocated."""

from collections.abc import Iterator, Sequence
from functools import cache
from math import prod
from pathlib import Path, PurePosixPath

import psutil

from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.errors import CaseError
from ghostfem.linalg.direct import factor_bytes

_PROGRAM_BYTES = 2.5e8
_BYTES_A_VOXEL = 18  # while a stack is smoothed
# By the type of file system, which tells version 1 of control groups from version 2.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_USUAL_MOUNTS = (("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup"))


def expected_bytes(case: Case, counts: Sequence[int] | None = None) -> float:
    """The peak for a command-line run, to within about a third. `counts` are the cells, if not the case's own."""
    domain = case.domain
    shape = tuple(cells + 1 for cells in reversed(counts or domain.counts))
    fields = len(case.species) + 1
    pairs = 3 * fields - 2
    # Uneven grids coarsen along one axis at a time.
    levels = 3 if domain.grading or domain.refine or not domain.cells else 1.33
    matrices = levels * (max(9, 3**domain.dimension / 2) * pairs + 3 * fields**2)
    doubles_a_node = 60 + 45 * fields + matrices
    factors = factor_bytes(shape, fields) if case.method.linear_solver == "direct" else 0
    stacks = [one for one in domain.shapes.values() if isinstance(one, Image) and domain.dimension == 3]
    voxels = sum(stack.dark(3).size for stack in stacks)
    return _PROGRAM_BYTES + _BYTES_A_VOXEL * voxels + 8 * doubles_a_node * prod(shape) + factors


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


def check_memory(case: Case) -> None:
    needed, present = expected_bytes(case), memory_at_hand()
    if needed > present:
        other = ', or method.linear_solver = "auto"' if case.method.linear_solver == "direct" else ""
        raise CaseError(
            f"this grid needs about {needed / 1e9:,.1f} GB of memory, and {present / 1e9:.1f} GB are at hand; "
            f"use fewer cells{other}",
            "domain.cells",
        )
