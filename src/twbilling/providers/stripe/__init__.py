"""Stripe, through its official SDK. Only `provider` should be imported from outside, and only when needed."""
