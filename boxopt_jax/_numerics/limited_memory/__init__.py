"""The limited-memory BFGS model."""
