"""Ways to run workloads, behind `interface.Driver`."""
