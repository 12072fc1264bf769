"""What the methods and reports share: paths, writing a plan, and the traffic that it causes."""
