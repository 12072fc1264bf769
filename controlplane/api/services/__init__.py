"""The gRPC services, one module each, with a function for each method."""
