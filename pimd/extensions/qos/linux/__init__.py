"""The driver that enforces reservations with Linux traffic control."""
