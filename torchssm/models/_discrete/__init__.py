"""Models with one chain of discrete states."""
