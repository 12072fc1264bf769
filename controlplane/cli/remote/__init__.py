"""Commands that call a running controller."""
