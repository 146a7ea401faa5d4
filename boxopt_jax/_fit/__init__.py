"""What makes a minimum a fit: observations, losses, errors and intervals."""
