"""The ways to train, with their Lightning module, callbacks and checkpoints."""
