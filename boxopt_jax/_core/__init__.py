"""Boxes, flat vectors, the counted objective, the stopping test and results."""
