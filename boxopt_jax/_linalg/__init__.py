"""Symmetric linear systems: dense, banded, or known only by their products."""
