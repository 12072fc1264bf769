"""The read-only web console, and the same view as a report in one file."""
