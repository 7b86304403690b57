"""Runs a provider's stand-in for the browser tests, which steer it with lines on standard input."""

import json
import sys

from tests.standins.accountly import AccountlyStandIn
from tests.standins.stripe.standin import StripeStandIn

STAND_INS = {"accountly": AccountlyStandIn, "stripe": StripeStandIn}


def say(line):
    sys.stdout.write(f"{line}\n")
    sys.stdout.flush()


def obey(standin, order):
    match order:
        case ["up" | "down" | "refusing" as state]:
            standin.faults.down = state == "down"
            standin.killbill_down = state == "refusing"
        case ["webhooks", url]:
            standin.webhook_url = url
        case ["pay", url]:
            assert standin.complete_checkout(url)
        case _:
            raise ValueError(f"not an order: {order}")


with STAND_INS[sys.argv[1]]() as standin:
    say(f"env {json.dumps(standin.env())}")
    for line in sys.stdin:
        number, *order = line.split()
        obey(standin, order)
        say(f"done {number}")
