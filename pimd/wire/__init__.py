"""Bytes to small frozen messages and back: a module per protocol, and no state."""
