"""Find how much memory this process can still allocate."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS_GROUPS, _GROUPS_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups: its folder, the files that hold the limit and the usage, and the
# entry of memory.stat for the file cache that the kernel can reclaim.
_VERSION_2 = ("", "memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def check_fits_in_memory(n_floats: int, request: str, remedy: str) -> None:
    """Raise MemoryError if a float64 result is larger than the free memory."""
    if n_floats >= 2**23 and 8 * n_floats > (free := free_memory()):
        raise MemoryError(
            f"The result for {request} needs {8 * n_floats / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB are free. {remedy}"
        )


def free_memory() -> int:
    """Return the free bytes on the machine, or fewer if this process has a memory limit."""
    import psutil

    rooms = [psutil.virtual_memory().available, *_room_in_groups()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(limit - process.memory_info().vms)
    return max(0, min(rooms))


def _room_in_groups() -> Iterator[int]:
    """Yield the bytes left under the limit of this process's cgroup, and of each ancestor."""
    groups = {_VERSION_2: "/", _VERSION_1: "/"}
    with suppress(OSError, ValueError):
        for line in _PROCESS_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups[_VERSION_1 if controllers else _VERSION_2] = group
    for (mount, limit_file, use_file, cache_key), group in groups.items():
        relative = Path(group.lstrip("/"))
        for folder in (_GROUPS_ROOT / mount / part for part in (relative, *relative.parents)):
            # The file reads "max" if there is no limit. A container sees its cgroup as the root.
            with suppress(OSError, ValueError):
                room = int((folder / limit_file).read_text())
                with suppress(OSError, ValueError):
                    room -= int((folder / use_file).read_text())
                    words = (folder / "memory.stat").read_text().split()
                    room += int(words[words.index(cache_key) + 1])
                yield room
