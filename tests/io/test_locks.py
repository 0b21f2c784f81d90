import errno
import fcntl

import pytest

from convexnet.errors import InputError
from convexnet.io.folder import RunFolder


def test_a_folder_has_one_writer_at_a_time(tmp_path):
    first, second = RunFolder(tmp_path), RunFolder(tmp_path)
    with first.locked():
        with first.locked():
            pass
        with pytest.raises(InputError, match="another run"), second.locked():
            pass
    with second.locked():
        assert (tmp_path / ".lock").exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EIO])
def test_without_locks_a_requeued_job_does_not_wait(code, tmp_path, monkeypatch):
    def flock(*arguments):
        raise OSError(code, "refused")

    monkeypatch.setattr(fcntl, "flock", flock)
    (tmp_path / ".lock").write_text("123\nanother-host\n")
    if code == errno.EIO:
        with pytest.raises(InputError, match="cannot write"), RunFolder(tmp_path).locked():
            pass
        return
    with RunFolder(tmp_path).locked(wait=True), RunFolder(tmp_path).locked(wait=True):
        assert [file.name for file in tmp_path.iterdir()] == [".lock"]
