"""`pimlab`. Each module declares its commands at once, and imports what they need when they run."""
