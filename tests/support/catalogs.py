"""A catalog with every kind of quota, at sizes that a test reaches quickly."""

import json

SMALL = {
    "meters": {
        "call": {"unit": "call"},
        "export": {"unit": "export"},
        "gas": {"unit": "cent"},
        "seat": {"unit": "seat", "kind": "gauge"},
        "tenant": {"unit": "tenant", "kind": "gauge"},
    },
    "features": {"sso": {}},
    "plans": {
        "free": {
            "name": "Free",
            "level": 1,
            "monthlyFee": "0",
            "default": True,
            "quotas": {
                "call": {"limit": 10},
                "export": {"limit": 4, "per": "day", "scope": "tenant"},
                "gas": {"limit": 8, "unitPrice": "0.01"},
                "seat": {"limit": 3},
                "tenant": {"limit": 2},
            },
        },
        "team": {
            "name": "Team",
            "level": 2,
            "monthlyFee": "30",
            "trialDays": 14,
            "features": ["sso"],
            "quotas": {
                "call": {"limit": 20, "overagePrice": "0.5"},
                "export": {"limit": 12, "overagePrice": "0.25"},
                "gas": {"limit": "unlimited", "unitPrice": "0.01"},
                "seat": {"limit": 4, "overagePrice": "2"},
                "tenant": {"limit": 2, "overagePrice": "5"},
            },
        },
    },
}


def catalog_env(folder, catalog=SMALL):
    """Settings for a sidecar on this catalog, with the test clock."""
    path = folder / "catalog.json"
    path.write_text(json.dumps(catalog))
    return {"TWBILLING_CATALOG": path, "TWBILLING_TEST_CLOCK": True, "TWBILLING_LOCAL_SELF_SERVE": True}
