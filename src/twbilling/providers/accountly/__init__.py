"""Accountly, a merchant platform on top of Kill Bill. docs/accountly.md lists what is assumed of it."""
