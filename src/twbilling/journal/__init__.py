"""What is written beside a change: the audit trail, attention flags and outgoing events."""
