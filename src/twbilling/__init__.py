"""Entitlement and metering sidecar."""
