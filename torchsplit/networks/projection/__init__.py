"""The hard-constraint layer."""
