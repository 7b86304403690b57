"""Operator routes for one organization, and the list of all."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from fastapi import Query, Response
from pydantic import model_validator
from sqlalchemy import Row, or_, select
from typing_extensions import TypedDict

from twbilling.api.admin import Operator, Reasoned, admin_router, listing
from twbilling.api.browser_subscription import PLAN_CHANGE, change_reply
from twbilling.api.fields import (
    TEXT_PATTERN,
    Amount,
    IdInPath,
    Instant,
    KeyInPath,
    Paging,
    PositiveAmount,
    Text,
)
from twbilling.api.organizations import entitlements_of
from twbilling.api.problems import problems
from twbilling.api.routing import Page, page_reply, reply
from twbilling.api.services import Use
from twbilling.core.amounts import plain
from twbilling.core.wire import Number, documented
from twbilling.db.pages import fetch_page
from twbilling.db.tables import grants, organizations, subscriptions
from twbilling.entitlements import snapshot
from twbilling.entitlements.snapshot import Status
from twbilling.entitlements.views import Quota
from twbilling.settings import PERMISSIONS
from twbilling.subscriptions import adjustments
from twbilling.subscriptions.store import STANDING, Standing
from twbilling.subscriptions.views import Subscription

router = admin_router("organizations")


class PlanRequest(
    Reasoned, json_schema_extra={"examples": [{"planCode": "tw-pro", "reason": "Signed order 1042"}]}
):
    plan_code: Text


class PaymentRequest(Reasoned, json_schema_extra={"examples": [{"outcome": "succeeded"}]}):
    outcome: Literal["failed", "succeeded"]
    invoice_id: Text | None = None


class LinkRequest(
    Reasoned, json_schema_extra={"examples": [{"subscriptionId": "6f1d0c52-93b4-4c0e-8a55-1f6a7f0e2b19"}]}
):
    subscription_id: Text
    customer_id: Text | None = None
    plan_code: Text | None = None
    """The plan that subscription is on, if it is not the one the sidecar expects."""


class OverrideRequest(Reasoned, json_schema_extra={"examples": [{"limit": 2000, "reason": "Pilot"}]}):
    limit: Amount | None = None
    """For a meter; null means unlimited."""
    enabled: bool | None = None
    """For a feature."""
    expires_at: Instant | None = None

    @model_validator(mode="after")
    def _one_value(self) -> Self:
        if ("limit" in self.model_fields_set) == (self.enabled is not None):
            raise ValueError("give either limit, for a meter, or enabled, for a feature")
        return self


class GrantRequest(
    Reasoned,
    json_schema_extra={
        "examples": [{"grantId": "order-1042", "eventType": "credential.issued", "quantity": 1000}]
    },
):
    grant_id: Text
    event_type: Text
    quantity: PositiveAmount
    expires_at: Instant | None = None


class Override(TypedDict):
    key: str
    limit: Number | None
    enabled: bool | None
    expiresAt: datetime | None


class Grant(TypedDict):
    grantId: str
    eventType: str
    quantity: Number
    remaining: Number
    expiresAt: datetime | None


@documented
class OrganizationSummary(TypedDict):
    id: str
    name: str | None
    email: str | None
    alias: str | None
    parentId: str | None
    provider: str
    planCode: str | None
    status: Status
    subscription: Subscription
    providerIds: dict[str, str]
    providerError: str | None
    """Why the last call to the provider for this organization failed, if it did."""
    movingTo: str | None
    movesAt: datetime | None
    """Null while the move is only rehearsed in shadow."""


class OrganizationDetail(OrganizationSummary):
    quotas: list[Quota]
    features: list[str]
    overrides: list[Override]
    unpaidInvoices: list[str]


def _summary(standing: Standing) -> OrganizationSummary:
    link = standing.record.link
    ids = {"customerId": link.customer_id, "subscriptionId": link.subscription_id, **link.ids}
    return {
        "id": standing.id,
        "name": standing.name,
        "email": standing.email,
        "alias": standing.alias,
        "parentId": standing.parent_id,
        "provider": standing.provider.name,
        "planCode": standing.sub.plan_in_force,
        "status": standing.sub.status,
        "subscription": standing.view(PERMISSIONS),
        "providerIds": {name: id for name, id in ids.items() if id},
        "providerError": next(
            (each.error for each in (link, *standing.record.links.values()) if each.error), None
        ),
        "movingTo": standing.sub.next_provider,
        "movesAt": standing.sub.move.at if standing.sub.move else None,
    }


def _override(override: snapshot.Override) -> Override:
    return {
        "key": override.key,
        "limit": override.limit,
        "enabled": override.enabled,
        "expiresAt": override.expires_at,
    }


def _grant(row: Row[*tuple[Any, ...]]) -> Grant:
    quantity, remaining = plain(row.quantity), plain(row.remaining)
    return {
        "grantId": row.grant_id,
        "eventType": row.event_type,
        "quantity": quantity,
        "remaining": remaining,
        "expiresAt": row.expires_at,
    }


@router.get("/organizations", response_model=Page[OrganizationSummary], summary="List organizations")
async def list_organizations(
    services: Use,
    page: Paging,
    status: Status | None = None,
    plan_code: Annotated[str | None, Query(alias="planCode", max_length=64, pattern=TEXT_PATTERN)] = None,
    provider: Annotated[str | None, Query(max_length=64, pattern=TEXT_PATTERN)] = None,
) -> Response:
    """By id. A filtered page may hold fewer than `limit` items and still have a `nextCursor`."""
    await services.shared.refresh()
    # A stored plan and status are out of date from `due_at` until a worker gets to them.
    behind = subscriptions.c.due_at <= services.shared.clock.now()
    query = STANDING.where(organizations.c.removed_at.is_(None))
    for column, value in (subscriptions.c.status, status), (subscriptions.c.plan_code, plan_code):
        query = query.where(or_(column == value, behind)) if value else query
    query = query.where(subscriptions.c.provider == provider) if provider else query
    async with services.database.transaction() as connection:
        rows, cursor = await fetch_page(connection, query, [organizations.c.id], page)
    every = (_summary(services.store.as_standing(row)) for row in rows)
    return page_reply(
        [
            each
            for each in every
            if status in (None, each["status"]) and plan_code in (None, each["planCode"])
        ],
        cursor,
    )


@router.get(
    "/organizations/{id}",
    response_model=OrganizationDetail,
    summary="Inspect an organization",
)
async def inspect_organization(services: Use, id: IdInPath) -> Response:
    standing = await services.store.standing(id)
    quotas, features = await entitlements_of(services, id)
    overrides = (await services.accounts.existing(id)).snapshot.overrides
    detail: OrganizationDetail = {
        **_summary(standing),
        "quotas": quotas,
        "features": features,
        "overrides": [
            _override(each)
            for each in overrides
            if each.organization_id == id and each.holds_at(standing.now)
        ],
        "unpaidInvoices": [invoice for invoice in standing.sub.debt.invoices if invoice]
        if standing.sub.debt
        else [],
    }
    return reply(detail)


@router.put(
    "/organizations/{id}/plan", response_model=Subscription, responses=PLAN_CHANGE, summary="Set the plan"
)
async def set_plan(services: Use, operator: Operator, id: IdInPath, body: PlanRequest) -> Response:
    """Up or down, without waiting for the period's end. It revives a terminated subscription, and clears no debt."""
    return change_reply(await services.billing.set_plan(id, body.by(operator), body.plan_code), PERMISSIONS)


@router.post(
    "/organizations/{id}/payments",
    response_model=Subscription,
    responses=problems(409),
    summary="Record a payment",
)
async def record_payment(services: Use, operator: Operator, id: IdInPath, body: PaymentRequest) -> Response:
    """The organization is past due until every failed invoice is paid. A success with no id clears all."""
    succeeded = body.outcome == "succeeded"
    standing = await services.billing.record_payment(
        id, body.by(operator), body.invoice_id, succeeded=succeeded
    )
    return reply(standing.view(PERMISSIONS))


@router.put(
    "/organizations/{id}/provider",
    response_model=OrganizationSummary,
    responses=problems(409, 501),
    summary="Link the provider's ids",
)
async def link_provider(services: Use, operator: Operator, id: IdInPath, body: LinkRequest) -> Response:
    """For when a subscription's id was lost, or the organization has two."""
    standing = await services.billing.link(
        id, body.by(operator), body.customer_id, body.subscription_id, body.plan_code
    )
    return reply(_summary(standing))


@router.put(
    "/organizations/{id}/overrides/{key}",
    response_model=Override,
    responses=problems(409),
    summary="Override a limit or feature",
)
async def set_override(
    services: Use, operator: Operator, id: IdInPath, key: KeyInPath, body: OverrideRequest
) -> Response:
    """It holds under every plan, until it expires or is removed."""
    async with services.store.edit(id, body.by(operator)) as edit:
        override = adjustments.set_override(
            edit, id, key, limit=body.limit, enabled=body.enabled, expires_at=body.expires_at
        )
    return reply(_override(override))


@router.delete(
    "/organizations/{id}/overrides/{key}",
    status_code=204,
    summary="Remove an override",
)
async def remove_override(services: Use, operator: Operator, id: IdInPath, key: KeyInPath) -> None:
    async with services.store.edit(id, operator) as edit:
        adjustments.remove_override(edit, id, key)


@router.post(
    "/organizations/{id}/grants",
    status_code=201,
    response_model=Grant,
    responses={200: {"model": Grant, "description": "It was granted before"}, **problems(409)},
    summary="Grant a one-time top-up",
)
async def add_grant(services: Use, operator: Operator, id: IdInPath, body: GrantRequest) -> Response:
    """It is drawn after the plan's allowance, soonest expiry first, and is never charged."""
    async with services.store.edit(id, body.by(operator)) as edit:
        row, new = await adjustments.add_grant(
            edit, id, body.grant_id, body.event_type, body.quantity, body.expires_at
        )
    return reply(_grant(row), 201 if new else 200)


@router.get("/organizations/{id}/grants", response_model=Page[Grant], summary="List grants")
async def list_grants(services: Use, id: IdInPath, page: Paging) -> Response:
    payer_id = (await services.accounts.existing(id)).payer_id
    order = [grants.c.created_at, grants.c.grant_id]
    return await listing(services, select(grants), order, page, _grant, payer_id=payer_id, organization_id=id)
