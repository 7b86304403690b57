"""What twbilling is measured against. Each runs as `python -m benchmarks.peers NAME PORT [ADDRESS]`."""

import hmac
import sys
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import uvicorn
from fastapi import Depends, FastAPI, Header, HTTPException
from limits import RateLimitItemPerMonth
from limits.aio.storage import RedisStorage
from limits.aio.strategies import FixedWindowRateLimiter
from pydantic import BaseModel
from sqlalchemy import DateTime, select
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

KEY = "service-key-for-tests"
LIMIT = 10**9
ORGANIZATIONS = 1000


class Check(BaseModel):
    organizationId: str
    eventType: str
    quantity: Decimal = Decimal(1)


class Consume(Check):
    businessId: str


class Decision(BaseModel):
    allowed: bool
    used: Decimal | None = None
    limit: Decimal | None = None


async def authorized(authorization: Annotated[str, Header()]):
    if not hmac.compare_digest(authorization, f"Bearer {KEY}"):
        raise HTTPException(401)


def floor():
    """An ASGI app that reads the request and does nothing."""

    async def app(scope, receive, send):
        if scope["type"] == "http":
            await receive()
            await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]})
            await send({"type": "http.response.body", "body": b"{}"})

    return app


class Base(DeclarativeBase):
    pass


class Counter(Base):
    __tablename__ = "counters"
    organization_id: Mapped[str] = mapped_column(primary_key=True)
    event_type: Mapped[str] = mapped_column(primary_key=True)
    used: Mapped[Decimal]
    limit: Mapped[Decimal]


class Event(Base):
    __tablename__ = "events"
    key: Mapped[str] = mapped_column(primary_key=True)
    quantity: Mapped[Decimal]
    occurred_at: Mapped[datetime] = mapped_column(DateTime(timezone=True))
    status: Mapped[str] = mapped_column(index=True)


def conventional(url):
    """FastAPI and SQLAlchemy: one query a check, one transaction a consume. It knows no plans or windows."""
    engine = create_async_engine(
        url.replace("postgresql://", "postgresql+asyncpg://"), pool_size=16, max_overflow=0
    )
    sessions = async_sessionmaker(engine, expire_on_commit=False)

    @asynccontextmanager
    async def lifespan(app):
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        async with sessions.begin() as session:
            ids = (f"org-{number}" for number in range(ORGANIZATIONS))
            session.add_all(Counter(organization_id=id, event_type="call", used=0, limit=LIMIT) for id in ids)
        yield

    async def new_session():
        async with sessions() as session:
            yield session

    app = FastAPI(lifespan=lifespan, dependencies=[Depends(authorized)])
    Session = Annotated[AsyncSession, Depends(new_session)]

    def counter_of(body):
        return select(Counter).filter_by(organization_id=body.organizationId, event_type=body.eventType)

    @app.post("/entitlements/check")
    async def check(body: Check, session: Session) -> Decision:
        counter = await session.scalar(counter_of(body))
        return Decision(
            allowed=counter.used + body.quantity <= counter.limit, used=counter.used, limit=counter.limit
        )

    @app.post("/entitlements/consume")
    async def consume(body: Consume, session: Session) -> Decision:
        counter = await session.scalar(counter_of(body).with_for_update())
        if allowed := counter.used + body.quantity <= counter.limit:
            counter.used += body.quantity
            key = f"{body.organizationId}:{body.eventType}:{body.businessId}"
            session.add(
                Event(key=key, quantity=body.quantity, occurred_at=datetime.now(UTC), status="PENDING")
            )
        await session.commit()
        return Decision(allowed=allowed, used=counter.used, limit=counter.limit)

    return app


def limiter(url):
    """FastAPI and `limits` on Redis. It is not durable, and keeps no events."""
    window = FixedWindowRateLimiter(RedisStorage(f"async+{url}", implementation="redispy"))
    quota = RateLimitItemPerMonth(LIMIT)
    app = FastAPI(dependencies=[Depends(authorized)])

    @app.post("/entitlements/consume")
    async def consume(body: Consume) -> Decision:
        return Decision(
            allowed=await window.hit(quota, body.organizationId, body.eventType, cost=int(body.quantity))
        )

    return app


if __name__ == "__main__":
    name, port, *arguments = sys.argv[1:]
    peer = {"floor": floor, "conventional": conventional, "limiter": limiter}[name](*arguments)
    uvicorn.run(
        peer, port=int(port), log_level="warning", access_log=False, server_header=False, proxy_headers=False
    )
