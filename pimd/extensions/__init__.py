"""Mechanisms beyond RFC 7761. Like the core they do no I/O; `registry` says which are on."""
