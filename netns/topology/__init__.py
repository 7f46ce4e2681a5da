"""Reads what the user wrote, a lab file or a graph, into a plan.

It also computes unicast routes.
"""
