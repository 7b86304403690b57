"""Accountly's ids for the catalog's application and plans."""

import asyncio
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from twbilling.providers.accountly.client import AccountlyBillingClient, NoApplicationError
from twbilling.providers.accountly.replies import Application, LivePlan
from twbilling.providers.protocol import ProviderUnavailableError

_UNDATED = datetime.max.replace(tzinfo=UTC)


def oldest_first(applications: Iterable[Application], name: str) -> list[Application]:
    named = (application for application in applications if application.name == name)
    return sorted(named, key=lambda application: (application.created_at or _UNDATED, application.id))


def choose_plans(plans: Iterable[LivePlan]) -> dict[str, LivePlan]:
    """One plan a code, the same on every replica.

    Plans carry no date. Only the chosen one is ever mapped, so to prefer a mapped plan keeps the choice
    steady when a duplicate appears.
    """
    chosen: dict[str, LivePlan] = {}
    for plan in sorted(plans, key=lambda plan: (not plan.killbill_plan_name, plan.plan_id)):
        chosen.setdefault(plan.name, plan)
    return chosen


class Directory:
    """Remembers what it has read, reads again on a miss, and creates nothing."""

    def __init__(self, client: AccountlyBillingClient, configured_id: str | None) -> None:
        self._client = client
        self._configured_id = configured_id
        self._found: tuple[str, str] | None = None  # name, id
        self._plans: tuple[str, Mapping[str, LivePlan]] | None = None  # application id, plans by code
        self._finding = asyncio.Lock()

    async def application_id(self, name: str) -> str:
        if self._configured_id:
            return self._configured_id
        async with self._finding:
            if self._found is None or self._found[0] != name:
                found = oldest_first(await self._client.list_applications(), name)
                if not found:
                    raise ProviderUnavailableError(
                        f"Accountly has no application {name!r} yet; reconciling the catalog creates it"
                    )
                self._found = name, found[0].id
            return self._found[1]

    async def read_plans(self, app: str) -> Mapping[str, LivePlan]:
        try:
            plans = choose_plans(await self._client.list_plans(app))
        except NoApplicationError:
            self.forget()
            raise
        self._plans = app, plans
        return plans

    async def plans(self, app: str) -> Mapping[str, LivePlan]:
        """The plans as last read."""
        return self._plans[1] if self._plans and self._plans[0] == app else await self.read_plans(app)

    async def plan_id(self, app: str, code: str) -> str:
        """The id of a plan that is ready to be subscribed to."""
        plan = self._plans[1].get(code) if self._plans and self._plans[0] == app else None
        if plan is None or not plan.killbill_plan_name:
            plan = (await self.read_plans(app)).get(code)
        if plan is None or not plan.killbill_plan_name:
            lack = f"no plan {code}" if plan is None else f"no Kill Bill mapping for plan {code}"
            raise ProviderUnavailableError(f"Accountly has {lack} yet; reconciling the catalog creates it")
        return plan.plan_id

    def forget(self) -> None:
        self._found = self._plans = None
