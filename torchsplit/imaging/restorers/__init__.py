"""Networks that estimate an image from its measurement."""
