"""The accounts that this process has in memory."""

from collections import OrderedDict
from time import monotonic

from twbilling.entitlements.account import Account

_NEVER = float("-inf")
# No read takes this long, so an older invalidation cannot be overtaken by one.
_LONGEST_READ_SECONDS = 60


class Entry:
    __slots__ = ("account", "checked_at", "noted_at", "stored_at")

    def __init__(self, account: Account) -> None:
        self.account = account
        self.checked_at = _NEVER
        """When the read or write began that last showed this account to be current."""
        self.stored_at = _NEVER
        self.noted_at = [_NEVER, _NEVER]
        """When its use was last noted for a refresh from the provider: far from a hard limit, and near one."""


class AccountCache:
    """Bounded, least recently stored out first. An invalid entry stays, to answer from in an outage."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        self._payers: dict[str, str] = {}
        self._invalidated: OrderedDict[str, float] = OrderedDict()
        self._all_invalidated = _NEVER

    def __len__(self) -> int:
        return len(self._entries)

    def entry(self, organization_id: str) -> Entry | None:
        return self._entries.get(self._payers.get(organization_id, organization_id))

    def put(self, account: Account, began_at: float) -> Entry:
        """Store the outcome of a read or write that began at `began_at`, unless it has been overtaken."""
        payer_id = account.payer_id
        entry = self._entries.get(payer_id)
        if entry is None or entry.account.children is not account.children:
            for child in account.children:
                self._payers[child] = payer_id
                self._entries.pop(child, None)  # it may have been looked up before it existed
        if entry is None:
            entry = self._entries[payer_id] = Entry(account)
            if len(self._entries) > self._size:
                for child in self._entries.popitem(last=False)[1].account.children:
                    self._payers.pop(child, None)
        elif entry.account.revision > account.revision and entry.stored_at > began_at:
            return entry
        else:
            self._entries.move_to_end(payer_id)
        overtaken = began_at <= max(self._all_invalidated, self._invalidated.get(payer_id, _NEVER))
        entry.account = account
        entry.checked_at = _NEVER if overtaken else began_at
        entry.stored_at = monotonic()
        return entry

    def invalidate(self, organization_id: str) -> None:
        now = monotonic()
        self._invalidated[organization_id] = now
        self._invalidated.move_to_end(organization_id)
        while next(iter(self._invalidated.values())) < now - _LONGEST_READ_SECONDS:
            self._invalidated.popitem(last=False)
        if entry := self._entries.get(organization_id):
            entry.checked_at = _NEVER

    def invalidate_all(self) -> None:
        self._all_invalidated = monotonic()
        for entry in self._entries.values():
            entry.checked_at = _NEVER
