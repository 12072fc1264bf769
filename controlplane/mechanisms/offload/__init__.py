"""Prices offloaded AI inference, and sizes the edge and cloud servers that run it."""
