"""What is proved about a network at one call."""
