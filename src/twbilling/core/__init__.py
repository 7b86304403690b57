"""Time, amounts, errors and wire formats, shared by every other package."""
