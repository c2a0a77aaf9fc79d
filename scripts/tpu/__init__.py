"""Compiling megjax for TPU chips that this machine does not have."""
