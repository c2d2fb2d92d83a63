"""Models with several chains of discrete states."""
