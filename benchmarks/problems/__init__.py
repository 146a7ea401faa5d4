"""The problems that the commands one folder up solve."""
