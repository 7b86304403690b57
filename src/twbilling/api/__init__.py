"""HTTP routes, by audience."""
