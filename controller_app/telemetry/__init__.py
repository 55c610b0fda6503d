"""Port and flow counters, their polling, and the demands estimated from them."""
