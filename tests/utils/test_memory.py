import pytest

from sdreml._utils import memory

FILES = {
    "0::/a/b": ("", "memory.max", "memory.current", "inactive_file"),
    "5:memory:/a/b": (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


@pytest.mark.parametrize("line", FILES)
@pytest.mark.parametrize("group", ["a/b", "a", ""])
def test_free_memory_is_the_cgroup_limit_minus_the_usage(line, group, tmp_path, monkeypatch):
    mount, limit, used, cache = FILES[line]
    (tmp_path / mount / "a/b").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / mount / "a/b" / limit).write_text("max\n")
    for name, text in {
        limit: "1000\n",
        used: "700\n",
        "memory.stat": f"anon 9\n{cache} 50\n",
    }.items():
        (tmp_path / mount / group / name).write_text(text)
    monkeypatch.setattr(memory, "_PROCESS_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS_ROOT", tmp_path)
    assert memory.free_memory() == 350
