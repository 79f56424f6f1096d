"""One of each numerical part, in torch and on any device. Nothing here is public."""
