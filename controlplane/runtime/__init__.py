"""The running controller: the fleet, the epoch loop, workers, dispatch and billing."""
