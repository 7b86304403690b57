"""`twbilling demo`."""

import shlex
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import typer
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource

from twbilling.cli.environment import run_on_database, start_logging, with_database
from twbilling.cli.serve import Host, Port, address_of, listen, run_server
from twbilling.core.bundled import bundled
from twbilling.core.jsonio import dump_json
from twbilling.demo.samples import SAMPLES
from twbilling.demo.seeding import seed
from twbilling.settings import Settings


class _DemoSettings(Settings):
    """Deaf to variables, .env and secret files, which may name a real database or provider."""

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return (init_settings,)


def demo(host: Host = "127.0.0.1", port: Port = 8400) -> None:
    """Serve sample organizations on throwaway data. No setting is read."""
    with listen(host, port) as listener, tempfile.TemporaryDirectory(prefix="twbilling-demo-") as name:
        folder, address = Path(name), address_of(listener)
        folder.chmod(0o711)  # under root, PostgreSQL runs as another user, who has to pass through
        given = _DemoSettings(data_dir=folder, local_self_serve=True, log_level="warning", log_format="text")
        start_logging(given)
        with with_database(given) as settings:
            run_on_database(settings, lambda database: seed(database, settings, datetime.now(UTC)))
            # The example app reads this, and the service key beside it.
            listed = [{"id": each.id, "name": each.name, "situation": each.situation} for each in SAMPLES]
            (folder / "demo.json").write_bytes(dump_json({"url": address, "organizations": listed}))
            typer.echo(_welcome(address, folder))
            run_server(settings, listener, workers=1)


def _welcome(address: str, folder: Path) -> str:
    widgets = bundled("widgets")
    prefix, where = (
        (str(widgets), "") if widgets.is_dir() else ("widgets", ", from a clone of the repository")
    )
    key = f"$(cat {shlex.quote(str(folder / 'service.key'))})"
    lines = [
        "twbilling is serving a demo. Its data is deleted when you stop it.",
        f"  Docs: {address}/docs",
        f"  Data and keys: {folder}",
        "  Organizations:",
        *(f"    {sample.id:<10} {sample.situation}" for sample in SAMPLES),
        "  Try it:",
        f'    curl {address}/organizations/{SAMPLES[0].id} -H "Authorization: Bearer {key}"',
        f"  Open the billing page in the example app (needs Node.js{where}):",
        f"    {shlex.join(['npm', '--prefix', prefix, 'run', 'demo', '--', str(folder)])}",
    ]
    return "\n".join(lines)
