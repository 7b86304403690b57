import hashlib
import json

import pytest

from twbilling.catalog.diff import diff_catalogs, fingerprint
from twbilling.catalog.loading import parse_catalog
from twbilling.catalog.model import Catalog

BASE = """\
meters: {call: {unit: call}}
features: {sso: {}, audit: {}}
plans:
  pro: {name: Pro, level: 1, monthlyFee: 99, features: [sso, audit], quotas: {call: {limit: 500}}}
"""


def parse(text):
    return parse_catalog(text.encode(), "tiers.yaml")


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("99", "109", "plans.pro.monthlyFee: 99.00 -> 109.00"),
        ("500", "unlimited", "plans.pro.quotas.call.limit: 500 -> unlimited"),
        ("500", "500, overagePrice: 0.002", "plans.pro.quotas.call.overagePrice: (none) -> 0.002"),
        ("500", "500, trialLimit: 0", "plans.pro.quotas.call.trialLimit: (none) -> 0"),
        ("Pro", '"Pro\\nPlus"', 'plans.pro.name: Pro -> "Pro\\nPlus"'),
        ("level: 1", "level: 1, active: false", "plans.pro.active: true -> false"),
        ("[sso, audit]", "[audit, sso]", "plans.pro.features: [sso, audit] -> [audit, sso]"),
        ("{call: {limit: 500}}", "{}", "plans.pro.quotas.call: removed"),
        ("audit: {}", "audit: {}, api: {}", "features.api: added"),
        ("plans:", "plans:\n  team: {name: T, level: 2, monthlyFee: 1, quotas: {}}", "plans.team: added"),
        ("plans:", "dunning: {suspendAfterDays: null}\nplans:", "dunning.suspendAfterDays: 8 -> (none)"),
        ("plans:", "currency: EUR\nplans:", "currency: USD -> EUR"),
    ],
)
def test_one_change_is_one_line_and_a_new_fingerprint(old, new, line):
    before, after = parse(BASE), parse(BASE.replace(old, new))
    assert diff_catalogs(before, after) == [line]
    assert len(diff_catalogs(after, before)) == 1
    assert fingerprint(before) != fingerprint(after)


def test_against_no_catalog_everything_is_added():
    assert diff_catalogs(None, parse(BASE)) == [
        "meters.call: added",
        "features.sso: added",
        "features.audit: added",
        "plans.pro: added",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "# a comment\n" + BASE.replace("99", '"99.00"').replace("500", "5e2"),
        BASE.replace("sso: {}, audit: {}", "audit: {}, sso: {label: null}"),
        BASE + "warnAt: 0.80\ndunning: {suspendAfterDays: 8}\n",
        json.dumps(parse(BASE).document(), sort_keys=True),
    ],
)
def test_another_spelling_is_no_change(text):
    assert parse(text) == parse(BASE)
    assert diff_catalogs(parse(BASE), parse(text)) == []
    assert fingerprint(parse(text)) == fingerprint(parse(BASE))


def test_a_later_release_with_a_new_optional_key_keeps_the_fingerprint():
    class Later(Catalog):
        tax_rate: int = 0

    assert fingerprint(Later.model_validate(parse(BASE).document())) == fingerprint(parse(BASE))


def test_the_hashed_form_is_fixed_because_databases_remember_fingerprints():
    form = (
        b'{"features":{"audit":{},"sso":{}},"meters":{"call":{"unit":"call"}},"plans":{"pro":{"features":'
        b'["sso","audit"],"level":1,"monthlyFee":"99","name":"Pro","quotas":{"call":{"limit":"500"}}}}}'
    )
    assert fingerprint(parse(BASE)) == hashlib.sha256(form).hexdigest()
