"""The first moments of a workload of the process driver. Run as a script, it becomes the workload.

It waits for its orders on standard input. The agent sends them only once the process is on record
and in its cgroup, so an agent that dies in between leaves nothing running unseen or unlimited.
"""

import json
import os
import signal
import sys


def main() -> None:
    orders = json.load(sys.stdin)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and exec keeps that.
        signal.signal(number, signal.SIG_DFL)
    if user := orders["user"]:
        os.initgroups(user["name"], user["gid"])
        os.setgid(user["gid"])
        os.setuid(user["uid"])
    os.execve(orders["program"], orders["argv"], orders["environment"])


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        print(f"edgeagent: cannot start the workload: {error}", file=sys.stderr)
        sys.exit(126)
