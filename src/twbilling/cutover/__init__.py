"""Moves organizations in from another system, and between providers."""
