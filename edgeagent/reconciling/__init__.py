"""Makes what runs match what is desired, and keeps it so.

A `Replica` is something that the controller wants. A `Run` is a process or a container. The
`Reconciler` gives each replica a run, and stops the runs that no replica holds. It decides without
waiting for anything: the `Lookout` asks the driver what there is, and each start, stop and health
check is a task of its own.
"""
