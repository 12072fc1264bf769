"""Generated from proto/edgemarket/v1 by `make stubs`."""
