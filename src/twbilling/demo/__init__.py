"""Sample organizations with a past, for `twbilling demo`."""
