"""The billing provider protocol and its implementations."""
