import asyncio
import errno
import os
import signal
import stat
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import asyncpg
import psutil
import pytest

from twbilling.core.errors import StartupError
from twbilling.db.embedded import embedded_postgres
from twbilling.db.embedded_account import Account
from twbilling.db.embedded_locks import is_held
from twbilling.db.url import connect_arguments

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
STRANGER, SERVER = Account(54321, 54321), Account(54322, 54322)

HOLDER = """
import pathlib, signal, sys
from twbilling.db.embedded import embedded_postgres
signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
with embedded_postgres(pathlib.Path(sys.argv[1])) as url:
    print(url, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def scratch():
    # Not tmp_path: every pytest run closes that folder's parent again, under a server that root started.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder).resolve()


@pytest.fixture(scope="module")
def data():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        with embedded_postgres(Path(folder)):
            pass
        yield Path(folder).resolve()


def ask(url, query="SELECT 1"):
    async def run():
        connection = await asyncpg.connect(**connect_arguments(url))
        try:
            return await connection.fetchval(query)
        finally:
            await connection.close()

    return asyncio.run(run())


@contextmanager
def holder(folder):
    """Another process on the data folder, in a terminal of its own; it leaves when its input closes."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, folder], text=True, start_new_session=True, **pipes
    ) as process:
        yield process


def postmaster(folder):
    return int((folder / "postgres/postmaster.pid").read_text().split()[0])


def is_stopped(folder):
    return not (folder / "postgres/postmaster.pid").exists() and not is_held(folder / "server.lock")


def can(account, test, path):
    command = ["/bin/sh", "-c", f'test {test} "$0"', path]
    return subprocess.run(command, check=False, **account.process_options()).returncode == 0


def test_it_is_a_durable_postgresql_16_that_stops_on_exit_and_keeps_its_data(data):
    with embedded_postgres(data) as url:
        assert ask(url, "SHOW server_version").startswith("16.")
        assert (ask(url, "SHOW fsync"), ask(url, "SHOW listen_addresses")) == ("on", "")
        ask(url, "CREATE TABLE kept AS SELECT 'é' AS word")
    assert is_stopped(data)
    with embedded_postgres(data) as again:
        assert ask(again, "SELECT word FROM kept") == "é"


def test_an_error_inside_passes_through_and_the_server_still_stops(data):
    with pytest.raises(OSError, match="port in use"), embedded_postgres(data):
        raise OSError("port in use")
    assert is_stopped(data)


def test_a_command_beside_the_server_shares_it_and_leaves_it_running(data):
    with holder(data) as serve:
        url = serve.stdout.readline().strip()
        pid = postmaster(data)
        with embedded_postgres(data) as shared:
            assert shared == url
        assert (ask(url), postmaster(data)) == (1, pid)
        assert serve.communicate() == ("", "")
    assert is_stopped(data)


def test_racing_first_starts_make_one_server_and_the_last_to_leave_stops_it(scratch):
    with holder(scratch) as first, holder(scratch) as second:
        url = first.stdout.readline().strip()
        assert second.stdout.readline().strip() == url
        first.communicate()
        assert ask(url) == 1
    assert is_stopped(scratch)


def test_the_next_to_leave_stops_a_server_whose_holder_was_killed(data):
    with holder(data) as serve:
        serve.stdout.readline()
        pid = postmaster(data)
        serve.kill()
    with embedded_postgres(data) as url:
        assert (ask(url), postmaster(data)) == (1, pid)
    assert is_stopped(data)


def test_ctrl_c_in_the_terminal_does_not_reach_postgresql(data):
    with holder(data) as serve:
        url = serve.stdout.readline().strip()
        assert os.getpgid(postmaster(data)) != serve.pid
        os.killpg(serve.pid, signal.SIGINT)
        assert serve.stdout.readline() == "interrupted\n"
        assert ask(url) == 1
    assert is_stopped(data)


def test_a_killed_server_is_recovered_at_the_same_address(data):
    with embedded_postgres(data) as url:
        ask(url, "CREATE TABLE survivor AS SELECT 7 AS number")
        victim = psutil.Process(postmaster(data))
        victim.kill()
        victim.wait(30)
        with embedded_postgres(data):
            assert ask(url, "SELECT number FROM survivor") == 7
    assert is_stopped(data)


def test_a_pid_file_left_by_a_reboot_harms_no_other_program(data):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        (data / "postgres/postmaster.pid").write_text(f"{other.pid}\n{data}/postgres\n1\n5432\n\n\n\nready\n")
        with embedded_postgres(data) as url:
            assert ask(url) == 1
        other.communicate(b"\n")
    assert other.returncode == 0


@pytest.mark.parametrize("name", ["my data $HOME é+%", "long folder " * 15, 'a, "b"'], ids=len)
def test_awkward_paths_work_and_the_socket_stays_private(scratch, name):
    scratch.chmod(0o755)
    with embedded_postgres(scratch / name) as url:
        socket = Path(connect_arguments(url)["host"], ".s.PGSQL.5432")
        assert ask(url, "SHOW data_directory") == str(scratch / name / "postgres")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (socket, socket.parent)] == [0o700, 0o700]
        if os.geteuid() == 0:
            assert can(STRANGER, "-e", socket.parent) and not can(STRANGER, "-e", socket)
    assert socket.is_relative_to(scratch) or not socket.parent.exists()


@as_root
def test_under_root_a_private_folder_opens_to_one_user_for_passage_and_says_so(scratch, caplog):
    (scratch / "diary").touch(0o644)
    with embedded_postgres(scratch / "data") as url:
        assert ask(url) == 1
    owner = (scratch / "data/postgres").stat()
    server = Account(owner.st_uid, owner.st_gid)
    assert can(server, "-x", scratch) and not can(server, "-r", scratch)
    assert not can(STRANGER, "-e", scratch / "diary")
    assert not can(Account(STRANGER.uid, scratch.stat().st_gid), "-e", scratch / "diary")
    assert caplog.text.count(f"may now pass through {scratch},") == 1


@as_root
def test_passage_for_one_user_does_not_wake_a_right_that_was_shut_off(scratch):
    STRANGER.let_reach(scratch / "data")
    scratch.chmod(0o700)
    SERVER.let_reach(scratch / "data")
    assert can(SERVER, "-x", scratch) and not can(STRANGER, "-x", scratch)


@as_root
def test_without_acls_passage_is_given_to_all_and_the_warning_says_so(scratch, caplog, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(os, "setxattr", unsupported, raising=False)
    SERVER.let_reach(scratch / "data")
    assert stat.S_IMODE(scratch.stat().st_mode) == 0o701
    assert f"every user (this file system has no ACLs) may now pass through {scratch}," in caplog.text


def refusal(folder):
    with pytest.raises(StartupError) as caught, embedded_postgres(folder):
        pass
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_data_of_another_version_is_refused_untouched(scratch):
    (scratch / "postgres").mkdir()
    (scratch / "postgres/PG_VERSION").write_text("18\n")
    assert "holds data of PostgreSQL 18" in refusal(scratch)
    assert [path.name for path in (scratch / "postgres").iterdir()] == ["PG_VERSION"]


def test_a_file_in_place_of_the_folder_names_the_setting(scratch):
    (scratch / "data").touch()
    assert refusal(scratch / "data").startswith("TWBILLING_DATA_DIR: cannot use")


def test_a_server_that_cannot_start_gives_its_cause_and_its_log(data):
    settings = data / "postgres/postgresql.auto.conf"
    settings.write_text("work_mem = lots\n")
    try:
        message = refusal(data)
    finally:
        settings.write_text("")
    assert "contains errors" in message and message.endswith("postgres.log")
