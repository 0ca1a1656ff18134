"""Faults for real amesh processes, and the checks on what survives them."""
