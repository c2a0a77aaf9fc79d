"""From recordings to a store of trials, and from a store to scaled splits."""
