"""Thin commands over the other layers."""
