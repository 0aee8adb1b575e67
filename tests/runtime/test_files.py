import os
import stat

import pytest

from spatbin_jax.errors import InputError
from spatbin_jax.runtime.files import replacing


def write(path):
    with replacing(path) as draft:
        draft.write_text("new")
        return stat.S_IMODE(draft.stat().st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode_and_its_draft_is_private(tmp_path, mode):
    (path := tmp_path / "out.csv").write_text("old")
    path.chmod(mode)
    assert write(path) == 0o600
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_a_new_file_has_the_usual_mode_and_may_have_a_long_name(tmp_path):
    (usual := tmp_path / "usual").touch()
    write(path := tmp_path / ("a" * 250 + ".csv"))
    assert path.stat().st_mode == usual.stat().st_mode


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_followed(tmp_path, exists):
    (tmp_path / "store").mkdir()
    (link := tmp_path / "latest.csv").symlink_to("store/run")
    if exists:
        link.write_text("old")
    write(link)
    assert link.is_symlink() and (tmp_path / "store" / "run").read_text() == "new"
    assert os.listdir(tmp_path / "store") == ["run"]


def test_a_link_into_a_folder_that_is_gone(tmp_path):
    (link := tmp_path / "latest.csv").symlink_to("store/run.csv")
    with pytest.raises(InputError, match="store does not exist"):
        write(link)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe)
        assert pipe.is_fifo() and reader.read() == "new"
