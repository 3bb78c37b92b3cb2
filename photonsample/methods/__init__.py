"""The ways of inferring an image, and the choice among them."""
