"""Runs a lab's steps. This code is the same for both backends.

backend.py defines what a backend must do, and runner.py applies the steps to one.
"""
