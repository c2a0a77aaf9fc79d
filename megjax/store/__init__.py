"""The store of trials: reading it, writing it, and views of it."""
