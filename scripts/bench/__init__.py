"""The benchmark's cases, timing and PyTorch twins."""
