"""The one write path for usage, and its delivery to providers."""
