"""Recorded pilots and reports."""
