"""A real PostgreSQL for tests, with a new database for each sidecar."""

import asyncio
import itertools
import threading
from urllib.parse import urlsplit, urlunsplit

import asyncpg

from twbilling.db.engine import Database
from twbilling.db.migrate import migrate
from twbilling.db.url import connect_arguments

_loop = asyncio.new_event_loop()
threading.Thread(target=_loop.run_forever, daemon=True).start()


def run(coroutine, seconds=120):
    """Run a coroutine from a plain test, or from one that has a loop of its own."""
    return asyncio.run_coroutine_threadsafe(coroutine, _loop).result(seconds)


class Connection:
    """A blocking connection of the test's own."""

    def __init__(self, url, **more):
        self._connection = run(asyncpg.connect(**{**connect_arguments(url), **more}))

    def rows(self, query, *arguments):
        return [tuple(row) for row in run(self._connection.fetch(query, *arguments))]

    def value(self, query, *arguments):
        return run(self._connection.fetchval(query, *arguments))

    def execute(self, query, *arguments, seconds=120):
        run(self._connection.execute(query, *arguments), seconds)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        run(self._connection.close())


class Cluster:
    def __init__(self, url):
        self._url = url
        self._numbers = itertools.count()
        with Connection(url) as connection:
            # A zone with a clock change and a half-hour offset: nothing may depend on the server's.
            connection.execute("ALTER ROLE ALL SET timezone = 'America/St_Johns'")
            # No test here stops the server, and copying a database is slow with it on.
            connection.execute("ALTER SYSTEM SET fsync = off")
            connection.execute("SELECT pg_reload_conf()")
        self._template = "template0"
        run(_migrate(self.new_database(name="migrated")))
        self._template = "migrated"

    def new_database(self, *, name=None, empty=False):
        name = name or f"test{next(self._numbers)}"
        with Connection(self._url) as connection:
            template = "template0" if empty else self._template
            connection.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        parts = urlsplit(self._url)
        return urlunsplit(parts._replace(path=f"/{name}"))


async def _migrate(url):
    database = Database(url)
    await migrate(database)
    await database.aclose()
