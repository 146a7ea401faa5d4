"""Timing, peers and reports, for the commands one folder up."""
