"""Turns the time that nodes confirm into ledger entries."""
