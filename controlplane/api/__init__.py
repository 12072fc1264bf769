"""The controller as others see it: gRPC services, access rules, metrics and HTTP."""
