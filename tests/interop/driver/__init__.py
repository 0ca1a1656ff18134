"""Drives real amesh processes and foreign peers through the interop suites."""
