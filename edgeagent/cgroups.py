"""Reads the CPU limit and use of this process's control group, under version 1 or 2."""

from pathlib import Path


class CpuGroup:
    """The tightest CPU quota over this process: that of its own group or of one above it."""

    def __init__(
        self, membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
    ) -> None:
        self._mount = mount
        self._paths: dict[str, Path] = {}
        for line in _read(membership).splitlines():
            _, controllers, path = line.split(":", 2)
            self._paths |= dict.fromkeys(controllers.split(","), Path(path.lstrip("/")))

    def limit(self) -> tuple[float, float] | None:
        """The quota in vCPUs and the CPU seconds used under it, or None without a quota."""
        version_1 = "cpu" in self._paths
        own = self._paths.get("cpu" if version_1 else "")
        if own is None:
            return None
        # In a container the mount shows only part of the path; absent folders have no quota.
        groups = [(self._quota(path, version_1), path) for path in (own, *own.parents)]
        limited = [(quota, path) for quota, path in groups if quota is not None]
        if not limited:
            return None
        quota, path = min(limited)
        return quota, self._used_s(path, version_1)

    def _quota(self, path: Path, version_1: bool) -> float | None:
        if version_1:
            folder = self._mount / "cpu" / path
            words = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
        else:
            words = _read(self._mount / path / "cpu.max").split()
        if len(words) == 2 and all(word.isdigit() for word in words):
            return int(words[0]) / int(words[1])
        return None

    def _used_s(self, path: Path, version_1: bool) -> float:
        if version_1:
            return int(_read(self._mount / "cpuacct" / path / "cpuacct.usage") or 0) / 1e9
        stat = dict(line.split() for line in _read(self._mount / path / "cpu.stat").splitlines())
        return int(stat.get("usage_usec", 0)) / 1e6


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
