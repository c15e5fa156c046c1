"""From a whole image to its restoration: noise, tiles and scores."""
