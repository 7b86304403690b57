"""`twbilling killbill`: the catalog in Kill Bill's terms."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from twbilling.catalog.loading import load_catalog
from twbilling.catalog.model import Catalog
from twbilling.core.bundled import bundled
from twbilling.core.errors import StartupError
from twbilling.providers.killbill.catalog_xml import catalog_document
from twbilling.providers.killbill.markup import render
from twbilling.providers.killbill.overdue_xml import overdue_document
from twbilling.providers.killbill.provider import KillBillProvider
from twbilling.providers.protocol import ProviderError, Reconciliation
from twbilling.settings import Settings, load_settings

commands = typer.Typer(help="Generate Kill Bill's catalog and overdue rules.", no_args_is_help=True)

File = Annotated[Path | None, typer.Argument(help="The catalog; by default the one the sidecar serves.")]


@commands.command()
def export(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")], file: File = None
) -> None:
    """Write catalog.xml and overdue.xml."""
    catalog = load_catalog(file or _default_file(load_settings()))
    documents = {"catalog.xml": catalog_document(catalog), "overdue.xml": overdue_document(catalog)}
    for name, document in documents.items():
        try:
            out.mkdir(parents=True, exist_ok=True)
            (out / name).write_bytes(render(document))
        except OSError as error:
            raise StartupError(f"{out / name} cannot be written: {error.strerror}") from None
        typer.echo(f"Wrote {out / name}")


@commands.command()
def upload(
    file: File = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Validate and list the changes only.")] = False,
) -> None:
    """Validate the catalog in Kill Bill, and add a version if anything changed."""
    settings = load_settings()
    catalog = load_catalog(file or _default_file(settings))
    try:
        result = asyncio.run(_reconcile(settings, catalog, dry_run))
    except ProviderError as error:
        raise StartupError(str(error)) from None
    if result.drift:
        differences = "; ".join(
            f"{each.plan_code} {each.field} is {each.catalog} here and {each.provider} there"
            for each in result.drift
        )
        raise StartupError(f"Nothing was uploaded, because Accountly shows other prices: {differences}")
    for change in result.changes:
        typer.echo(change)
    if not result.changes:
        typer.echo("Kill Bill is up to date.")
    elif dry_run:
        typer.echo("Dry run: nothing was uploaded.")


def _default_file(settings: Settings) -> Path:
    return settings.catalog or bundled("catalog/tiers.yaml")


async def _reconcile(settings: Settings, catalog: Catalog, dry_run: bool) -> Reconciliation:
    provider = KillBillProvider(settings)
    try:
        return await provider.reconcile(catalog, dry_run=dry_run)
    finally:
        await provider.aclose()
