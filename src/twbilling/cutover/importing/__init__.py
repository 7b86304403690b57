"""Reads organizations and usage from files: all is checked first, and only then written."""
