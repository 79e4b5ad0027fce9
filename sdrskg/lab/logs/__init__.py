"""From two sides' channel logs to a key."""
