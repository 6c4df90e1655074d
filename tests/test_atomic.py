import os
import stat

import pytest

from torch_imatgi.atomic import atomic_path, check_writable

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def write(path, text):
    with atomic_path(path) as scratch:
        scratch.write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def target(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    return path


def test_the_file_changes_only_when_the_block_ends(target):
    with atomic_path(target) as scratch:
        scratch.write_text("new")
        assert (scratch.suffix, target.read_text()) == (".csv", "old")
    assert contents(target.parent) == {"table.csv": "new"}


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("name", ["table.csv", "other.csv"])
def test_a_failed_write_changes_nothing(target, error, name):
    with pytest.raises(error), atomic_path(target.with_name(name)) as scratch:
        scratch.write_text("half")
        raise error
    assert contents(target.parent) == {"table.csv": "old"}


@pytest.mark.parametrize("name", ["table.csv", "other.csv"])
def test_checking_changes_nothing(target, name):
    check_writable(target.with_name(name))
    assert contents(target.parent) == {"table.csv": "old"}


@pytest.mark.parametrize("name", ["n" * 240 + ".csv", "run." + "n" * 240], ids=["stem", "suffix"])
@posix
def test_a_long_name_can_be_written(tmp_path, name):
    write(tmp_path / name, "new")
    assert contents(tmp_path) == {name: "new"}


@pytest.mark.parametrize(
    ("name", "message"),
    [(".", "it is a folder"), ("absent/out.csv", "does not exist"), ("table.csv/out.csv", "does not exist")],
)
def test_an_impossible_path_is_refused(target, name, message):
    with pytest.raises(OSError, match=f"cannot write .*{message}"):
        write(target.parent / name, "new")


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        write(tmp_path / "pipe", "new")


@posix
def test_a_read_only_file_is_refused(target):
    target.chmod(0o444)
    if os.access(target, os.W_OK):
        pytest.skip("this user can write to any file")
    with pytest.raises(PermissionError, match="read-only"):
        write(target, "new")


@posix
def test_a_link_is_written_through(target):
    link = target.with_name("link.csv")
    link.symlink_to(target)
    write(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_existing_file_keeps_its_permissions_throughout(target, mode):
    target.chmod(mode)
    with atomic_path(target) as scratch:
        assert stat.S_IMODE(scratch.stat().st_mode) == mode
    assert stat.S_IMODE(target.stat().st_mode) == mode


@posix
def test_a_new_file_gets_ordinary_permissions(target):
    with atomic_path(target.with_name("new.csv")) as scratch:
        scratch.chmod(0o600)
    assert target.with_name("new.csv").stat().st_mode == target.stat().st_mode
