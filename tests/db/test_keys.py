import stat
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from twbilling.core.errors import StartupError
from twbilling.db.keys import generated_keys


def test_keys_are_made_once_and_only_their_owner_reads_them(tmp_path):
    folder = tmp_path / "new" / "data"
    service, admin = generated_keys(folder)
    assert generated_keys(folder) == (service, admin)
    assert len({service, admin, *generated_keys(tmp_path / "other")}) == 4
    for name, key in (("service.key", service), ("admin.key", admin)):
        assert (folder / name).read_text() == key + "\n"
        assert stat.S_IMODE((folder / name).stat().st_mode) == 0o600


def test_racing_starts_agree_on_the_keys_and_leave_no_drafts(tmp_path):
    start = threading.Barrier(12)

    def race(_):
        start.wait()
        return generated_keys(tmp_path / "data")

    with ThreadPoolExecutor(12) as pool:
        assert len(set(pool.map(race, range(12)))) == 1
    assert {path.name for path in (tmp_path / "data").iterdir()} == {".gitignore", "admin.key", "service.key"}


def test_git_sees_nothing_of_the_data_folder(tmp_path):
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    generated_keys(tmp_path / "data")
    (tmp_path / "other.txt").touch()
    status = subprocess.check_output(["git", "-C", tmp_path, "status", "--porcelain"], text=True)
    assert status == "?? other.txt\n"


def test_a_key_written_by_hand_is_kept_and_made_private(tmp_path):
    (path := tmp_path / "admin.key").write_bytes(b"\xef\xbb\xbfmine\r\n")
    path.chmod(0o644)
    assert generated_keys(tmp_path)[1] == "mine"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("content", [b"", b"\n", b"two words", b"\xff\xfe", b"k" * 2000], ids=len)
def test_a_damaged_key_file_is_refused_rather_than_used(tmp_path, content):
    (tmp_path / "service.key").write_bytes(content)
    with pytest.raises(StartupError, match=r"service\.key does not hold a key"):
        generated_keys(tmp_path)


def test_one_key_cannot_serve_both_roles(tmp_path):
    for name in ("service.key", "admin.key"):
        (tmp_path / name).write_text("same")
    with pytest.raises(StartupError, match="must differ"):
        generated_keys(tmp_path)


def test_a_file_in_place_of_the_folder_names_the_setting(tmp_path):
    (tmp_path / "data").touch()
    with pytest.raises(StartupError, match=r"TWBILLING_DATA_DIR: cannot use .*: it is not a folder"):
        generated_keys(tmp_path / "data")
