"""The mechanisms: pure functions from a scenario to a plan, behind `interface.Mechanism`."""
