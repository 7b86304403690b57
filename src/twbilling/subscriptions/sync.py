"""Brings providers in step with subscriptions: one call at a time for each payer, retried until it holds."""

import asyncio
import logging
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from sqlalchemy import func, select

from twbilling.core.backoff import backoff_seconds
from twbilling.core.text import excerpt
from twbilling.db.leases import is_leased, leased
from twbilling.db.tables import subscriptions
from twbilling.journal.audit import Actor
from twbilling.providers.protocol import (
    Created,
    Customer,
    Provider,
    ProviderError,
    ProviderRefusedError,
    ProviderUnavailableError,
)
from twbilling.subscriptions import lifecycle
from twbilling.subscriptions.edit import Edit
from twbilling.subscriptions.link import Link, Step, next_step
from twbilling.subscriptions.store import SubscriptionStore
from twbilling.usage.outbox import has_undelivered

# How long a caller is kept waiting for the provider before it is answered 202.
REPLY_WITHIN_SECONDS = 8
# How long a webhook has to bring the id of a subscription whose reply was lost.
ID_GRACE = timedelta(seconds=10)
_MOST_CALLS = 10
_ACTOR = Actor("provider")

log = logging.getLogger(__name__)

Progress = Literal["in_step", "failed", "waiting"]


@dataclass(frozen=True, slots=True)
class _Call:
    step: Step
    provider: Provider
    customer: Customer
    at: datetime
    link_before: Link


class ProviderSync:
    def __init__(self, store: SubscriptionStore, refusal_seconds: float) -> None:
        self._store = store
        self._refusal = timedelta(seconds=refusal_seconds)
        self._busy: set[str] = set()
        self._hurried: set[asyncio.Task[None]] = set()

    async def sync_next(self) -> bool:
        if not (providers := self._store.providers.callable()):
            return False
        due = (
            select(subscriptions.c.payer_id)
            .where(subscriptions.c.sync_at <= func.now(), subscriptions.c.provider.in_(providers))
            .where(~is_leased("payer:" + subscriptions.c.payer_id))
            .order_by(subscriptions.c.sync_at)
            .limit(len(self._busy) + 8)
        )
        async with self._store.database.transaction() as connection:
            payer_ids = list(await connection.scalars(due))
        for payer_id in payer_ids:
            if payer_id not in self._busy:
                await self._sync(payer_id)
                return True
        return False

    async def hurry(self, payer_id: str) -> None:
        """Try a requested change at once. The try goes on if the caller stops waiting."""
        task = asyncio.create_task(self._hurry(payer_id))
        self._hurried.add(task)
        task.add_done_callback(self._hurried.discard)
        await asyncio.wait([task], timeout=REPLY_WITHIN_SECONDS)

    async def stop(self) -> None:
        """A call that is cut off here is stored as an attempt, and will be made again."""
        for task in self._hurried:
            task.cancel()
        await asyncio.gather(*self._hurried, return_exceptions=True)

    async def _hurry(self, payer_id: str) -> None:
        try:
            for _ in range(REPLY_WITHIN_SECONDS * 10):
                if await self._sync(payer_id) != "waiting":
                    return
                await asyncio.sleep(0.1)
                pending = (await self._store.standing(payer_id)).sub.pending
                if pending is None or pending.state != "retrying" or pending.error:
                    return
        except Exception:
            log.exception("the change of %s is left to the workers", payer_id)

    async def _sync(self, payer_id: str) -> Progress:
        if payer_id in self._busy:
            return "waiting"
        self._busy.add(payer_id)
        try:
            async with leased(self._store.database, [f"payer:{payer_id}"]) as held:
                return await self._run(payer_id) if held else "waiting"
        finally:
            self._busy.discard(payer_id)

    async def _run(self, payer_id: str) -> Progress:
        call: _Call | None = None
        outcome: Created | Exception | None = None
        for _ in range(_MOST_CALLS):
            async with self._store.edit(payer_id, _ACTOR) as edit:
                if call and isinstance(outcome, Exception):
                    self._failed(edit, call, outcome)
                    return "failed"
                if call and not isinstance(outcome, Exception):
                    self._succeeded(edit, call, outcome)
                step = next_step(edit.sub, edit.link)
                if step is None:
                    return "in_step"
                if await self._must_wait(edit, step):
                    return "waiting"
                call = self._begin(edit, step)
            outcome = await self._call(call)
        return "waiting"

    async def _must_wait(self, edit: Edit, step: Step) -> bool:
        sub, link = edit.sub, edit.link
        if step.kind == "await_id":
            if link.called_at and edit.real_now < link.called_at + ID_GRACE:
                edit.sync_in(1)
                return True
            edit.flags["subscription_id_unknown"] = (
                f"The provider has a {link.plan_code} subscription whose id never arrived. Look it up, and give "
                "it to PUT /admin/organizations/{id}/provider."
            )
            error = "The billing provider's record must be linked by an operator first."
            edit.apply("change_waits", lifecycle.provider_objected(sub, error, edit.now, give_up=False))
            edit.sync_in(3600)
            return True
        # What was used under the old plan is delivered while the provider still has that plan.
        until: datetime | None
        if step.kind == "cancel":
            until = sub.generation_since
        elif step.kind == "change" and sub.pending and sub.requested_plan:
            until = sub.pending.at if sub.pending.kind == "downgrade" else None
        else:
            until = sub.plan_since if step.kind == "change" and step.plan_code != link.plan_code else None
        if until and await has_undelivered(edit.connection, edit.payer_id, link.generation, until):
            edit.sync_in(0.3)
            return True
        return False

    def _begin(self, edit: Edit, step: Step) -> _Call:
        sub, before = edit.sub, edit.link
        if step.kind == "customer":
            edit.link = replace(before, contact_changed=False)
        else:
            edit.link = replace(before, attempt=step, called_at=edit.real_now)
        if step.kind == "cancel":
            at = sub.generation_since
        else:
            in_force = step.plan_code == sub.paid_plan and not (
                before.attempt and step.kind == "change" and before.attempt != step
            )
            at = sub.plan_since if in_force else edit.now
        customer = edit.customer()
        if step.kind == "subscribe":
            customer = replace(customer, generation=step.generation)
        return _Call(step, edit.provider, customer, at, before)

    async def _call(self, call: _Call) -> Created | Exception | None:
        provider, catalog, customer, plan_code = (
            call.provider,
            self._store.shared.book.catalog,
            call.customer,
            call.step.plan_code,
        )
        breaker = self._store.providers.breakers[provider.name]
        created = None
        try:
            if call.step.kind == "customer":
                created = await provider.ensure_customer(catalog, customer)
            elif plan_code is None:
                await provider.cancel(catalog, customer, call.at)
            elif call.step.kind == "subscribe":
                created = await provider.subscribe(catalog, customer, plan_code, call.at)
            else:
                await provider.change_plan(catalog, customer, plan_code, call.at)
        except Exception as error:
            if isinstance(error, ProviderUnavailableError):
                breaker.failed(error.retry_after_seconds)
            log.warning(
                "%s: %s of %s failed: %s", provider.name, call.step.kind, customer.organization_id, excerpt(error),
                exc_info=not isinstance(error, ProviderError),
            )  # fmt: skip
            return error
        breaker.succeeded()
        return created

    def _succeeded(self, edit: Edit, call: _Call, created: Created | None) -> None:
        edit.hear("provider_agreed", lambda hearing: hearing.call_succeeded(call.step, created))
        edit.link = replace(edit.link, failures=0, error=None, refused_since=None)
        edit.flags["provider_refuses"] = None
        if call.step.kind != "customer":
            edit.link = replace(edit.link, called_at=edit.real_now)
            edit.refresh_in(0)

    def _failed(self, edit: Edit, call: _Call, error: Exception) -> None:
        link, before, text = edit.link, call.link_before, excerpt(error) or type(error).__name__
        link = replace(
            link,
            failures=link.failures + 1,
            error=text,
            contact_changed=link.contact_changed or before.contact_changed,
        )
        give_up = False
        if isinstance(error, ProviderRefusedError):
            link = replace(link, refused_since=link.refused_since or edit.real_now)
            if link.attempt == call.step and (link.plan_code, link.subscription_id) == (
                before.plan_code,
                before.subscription_id,
            ):
                link = replace(link, attempt=before.attempt)  # it did nothing, so nothing new is in doubt
            give_up = error.final or edit.real_now - (link.refused_since or edit.real_now) >= self._refusal
            if give_up:
                edit.flags["provider_refuses"] = f"The provider refuses the step '{call.step.kind}': {text}"
            shown = f"The billing provider refused the change: {text}"
        else:
            link = replace(link, refused_since=None)
            shown = "The billing provider could not be reached. The change will be tried again."
        edit.link = link
        edit.apply(
            "change_failed",
            lifecycle.provider_objected(edit.sub, shown, edit.now, give_up=give_up),
            error=text,
        )
        wait_seconds = error.retry_after_seconds if isinstance(error, ProviderUnavailableError) else None
        edit.sync_in(backoff_seconds(link.failures, wait_seconds))
