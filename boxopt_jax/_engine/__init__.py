"""Drives methods: the loop, the lane scheduler, observers and the implicit derivative."""
