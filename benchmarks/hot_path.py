"""check, consume and /usage, beside the floor, a conventional service and a Redis limiter."""

from functools import partial

from benchmarks.rig import CHECK, CONSUME, USAGE


def check(rig):
    ports = {
        "ours": rig.sidecar(1000).port,
        "floor": rig.peer("floor"),
        "conventional": rig.peer("conventional", rig.database()),
    }
    rates = rig.compare("rate", **{name: partial(rig.load, port, CHECK) for name, port in ports.items()})
    rig.report(
        "check, 1,000 organizations", "/s", rates["ours"], rates["conventional"], "conventional", at_least=10
    )
    rig.report("check, 1,000 organizations", "/s", rates["ours"], rates["floor"], "floor", at_least=0.6)
    medians = rig.compare(
        "median", **{name: partial(rig.load, ports[name], CHECK, connections=1) for name in ("ours", "floor")}
    )
    rig.report("check, one connection, median", "us", medians["ours"], medians["floor"], "floor", at_most=1.5)


def consume(rig):
    redis = rig.process(lambda port: ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""])
    ours, conventional = rig.sidecar(1000).port, rig.peer("conventional", rig.database())
    limiter = rig.peer("limiter", f"redis://127.0.0.1:{redis}")

    def both(field, **options):
        return rig.compare(
            field,
            ours=partial(rig.load, ours, CONSUME, **options),
            conventional=partial(rig.load, conventional, CONSUME, **options),
        ).values()

    rates = rig.compare(
        "rate",
        ours=partial(rig.load, ours, CONSUME),
        conventional=partial(rig.load, conventional, CONSUME),
        limiter=partial(rig.load, limiter, CONSUME),
        batches=partial(rig.load, ours, USAGE, connections=4, batch=1000),
    )
    rig.report(
        "consume, 1,000 organizations", "/s", rates["ours"], rates["conventional"], "conventional", at_least=8
    )
    rig.report(
        "consume, 1,000 organizations", "/s", rates["ours"], rates["limiter"], "Redis limiter", at_least=3
    )
    rig.report(
        "/usage, batches of 1,000, events",
        "/s",
        rates["batches"] * 1000,
        rates["conventional"],
        "conventional",
        at_least=25,
    )
    rig.report("consume, one organization", "/s", *both("rate", organizations=1), "conventional", at_least=12)
    rig.report(
        "consume, one connection, median", "us", *both("median", connections=1), "conventional", at_most=1
    )
