"""One policy from a known model, an estimate or a log."""
