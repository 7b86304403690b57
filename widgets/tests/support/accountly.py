"""Runs the Accountly stand-in for the browser tests, which steer it with lines on standard input."""

import json
import sys

from tests.standins.accountly import AccountlyStandIn


def say(line):
    sys.stdout.write(f"{line}\n")
    sys.stdout.flush()


with AccountlyStandIn() as accountly:
    say(f"env {json.dumps(accountly.env())}")
    for line in sys.stdin:
        number, state = line.split()
        accountly.faults.down = state == "down"
        accountly.killbill_down = state == "refusing"
        say(f"done {number}")
