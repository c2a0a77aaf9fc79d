"""Fitting a model to trials in memory. Nothing here touches a file."""
