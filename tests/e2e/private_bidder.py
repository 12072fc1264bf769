"""A private bidder as a process of its own: `python private_bidder.py SERVER ID VALUES_JSON`."""

import json
import sys

from edgemarket import Client

if __name__ == "__main__":
    with Client(sys.argv[1]) as client:
        client.bid_privately(sys.argv[2], json.loads(sys.argv[3]))
