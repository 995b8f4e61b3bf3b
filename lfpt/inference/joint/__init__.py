"""The sweep for several items: each one's own, and then the moves of what ties them."""
