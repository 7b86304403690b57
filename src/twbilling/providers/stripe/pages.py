"""Checkout and the Customer Portal."""

from datetime import UTC

from stripe.params.checkout import SessionCreateParamsLineItem

from twbilling.catalog.model import Catalog
from twbilling.providers.protocol import Customer, ProviderRefusedError
from twbilling.providers.stripe import customers, holdings, names, tariff, wire
from twbilling.providers.stripe.client import Client


async def checkout(
    client: Client, catalog: Catalog, customer: Customer, plan_code: str, return_url: str
) -> str:
    if tariff.is_free(catalog, plan_code):
        raise ProviderRefusedError(f"{plan_code} has no fee, so it needs no checkout", final=True)
    service, customer_id = client.v1.checkout.sessions, customers.id_of(customer)
    prices = await tariff.prices_of(client, catalog, plan_code)
    # Earlier pages are closed before looking, so that none can be paid unseen in between.
    for earlier in await client.every(
        wire.Thing, service.list_async, {"customer": customer_id, "status": "open"}
    ):
        if earlier.metadata.get(names.ORGANIZATION) == customer.organization_id:
            await client.call(wire.Thing, service.expire_async(earlier.id))
    held = await holdings.read(client, customer)
    held.require_no_other()
    if held.current:
        raise ProviderRefusedError("The organization has a paid subscription. Change its plan", final=True)

    lines: list[SessionCreateParamsLineItem] = [{"price": prices.fee, "quantity": 1}]
    for price in prices.metered:
        lines.append({"price": price})
    anchor = customer.anchor.astimezone(UTC)
    created = service.create_async(
        {
            "mode": "subscription",
            "customer": customer_id,
            "client_reference_id": customer.organization_id,
            "line_items": lines,
            "success_url": return_url,
            "cancel_url": return_url,
            "metadata": names.ownership(customer),
            "subscription_data": {
                "billing_mode": {"type": "flexible"},
                "billing_cycle_anchor_config": {
                    "day_of_month": anchor.day,
                    "hour": anchor.hour,
                    "minute": anchor.minute,
                    "second": anchor.second,
                },
                "proration_behavior": "create_prorations",
                "metadata": names.ownership(customer) | {names.CHECKOUT: "true"},
            },
        }
    )
    return (await client.call(wire.Session, created)).url


async def portal(client: Client, customer: Customer, return_url: str) -> str:
    created = client.v1.billing_portal.sessions.create_async(
        {"customer": customers.id_of(customer), "return_url": return_url}
    )
    return (await client.call(wire.Session, created)).url
