"""Permutation feature importance: the engine and its fast paths."""
