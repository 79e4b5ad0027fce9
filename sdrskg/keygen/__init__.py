"""From two sides' measurements of one channel to a key with a ledger."""
