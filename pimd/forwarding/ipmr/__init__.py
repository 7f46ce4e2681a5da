"""Forwarding by Linux's own multicast routes, which `ip mroute` shows."""
