"""Solutions and checkpoints on disk: tensors and plain values only, with a format version."""
