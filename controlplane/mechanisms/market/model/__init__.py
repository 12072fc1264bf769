"""What the methods share: values, the market as arrays, demand, and safe allocations."""
