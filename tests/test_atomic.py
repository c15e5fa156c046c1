import errno
import os
import subprocess
import sys

import pytest

from torchsplit import atomic
from torchsplit.atomic import atomic_path


def test_file_appears_only_when_whole(tmp_path):
    target = tmp_path / "new" / "a.txt"
    with atomic_path(target) as temporary:
        temporary.write_text("whole")
        assert temporary.suffix == ".txt" and not target.exists()
    assert target.read_text() == "whole"
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_failure_keeps_the_old_file(tmp_path, error):
    target = tmp_path / "a.txt"
    target.write_text("old")
    with pytest.raises(error), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise error
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    target = tmp_path / "a.txt"
    target.touch(0o600)
    mode = target.stat().st_mode
    with atomic_path(target) as temporary:
        temporary.write_text("new")
    assert target.stat().st_mode == mode


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), OSError("9 requested and 4 written")])
def test_a_full_disk_names_the_file(tmp_path, error):
    with pytest.raises(OSError, match=r"a\.txt") as caught, atomic_path(tmp_path / "a.txt"):
        raise error
    assert caught.value.errno == error.errno


@pytest.mark.skipif(os.name != "posix", reason="elsewhere a file is removed by its age alone")
def test_the_file_of_a_killed_writer_is_removed_and_that_of_a_living_one_is_kept(tmp_path):
    killed = "import os, runpy, sys\nwith runpy.run_path(sys.argv[1])['atomic_path'](sys.argv[2]): os._exit(9)"
    subprocess.run([sys.executable, "-c", killed, atomic.__file__, tmp_path / "a.txt"], check=False)
    assert len(list(tmp_path.iterdir())) == 1
    with atomic_path(tmp_path / "b.txt") as living, atomic_path(tmp_path / "c.txt"):
        assert living.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.txt", "c.txt"]
