"""The twbilling command."""
