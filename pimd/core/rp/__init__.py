"""Which RP serves a group: static mappings and the bootstrap router."""
