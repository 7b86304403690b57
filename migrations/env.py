"""Runs on the connection twbilling hands over, or from the `alembic` command on twbilling's settings."""

import asyncio

from alembic import context
from sqlalchemy import Connection, text

from twbilling.db.embedded import embedded_postgres
from twbilling.db.engine import Database
from twbilling.db.tables import SCHEMA, metadata
from twbilling.settings import load_settings


def run(connection: Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=metadata,
        version_table_schema=SCHEMA,
        include_schemas=True,
        include_name=lambda name, kind, parents: kind != "schema" or name == SCHEMA,
    )
    with context.begin_transaction():
        context.run_migrations()


async def connect_and_run(url: str) -> None:
    database = Database(url)
    try:
        async with database.transaction() as connection:
            await connection.execute(text(f"CREATE SCHEMA IF NOT EXISTS {SCHEMA}"))
            await connection.run_sync(run)
    finally:
        await database.aclose()


if given := context.config.attributes.get("connection"):
    run(given)
elif (settings := load_settings()).database_url:
    asyncio.run(connect_and_run(settings.database_url.get_secret_value()))
else:
    with embedded_postgres(settings.data_dir) as embedded_url:
        asyncio.run(connect_and_run(embedded_url))
