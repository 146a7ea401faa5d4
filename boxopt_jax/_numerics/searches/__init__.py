"""Searches along a direction, and the tests by which they accept a point."""
