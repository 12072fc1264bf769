"""A service that bids for spot capacity and follows what it gets. Run it beside `make dev`."""

from edgemarket import Bid, Client, Picker, Service

with Client() as client:  # 127.0.0.1:7411, or EDGEMARKET_SERVER
    nodes = next(client.watch_prices()).nodes
    service = Service(
        id="render-farm",
        # At most 2 an hour, and an hour of one vCPU on any node is worth 0.08 to it.
        bid=Bid(budget=2, values=dict.fromkeys(nodes, 0.08)),
    )
    print(f"A quote: it would pay {client.quote(service).placement.payment:.2f} an hour")

    client.put_service(service)
    picker = Picker()  # With a `workload`, picker.pick() is where to send the next request.
    try:
        for placement in client.watch_placement(service.id):
            picker.update(placement)
            held = ", ".join(
                f"{node}: {allocation.spot_vcpus:.1f}"
                for node, allocation in sorted(placement.allocations.items())
            )
            print(f"Epoch {placement.epoch}: pays {placement.payment:.2f} for vCPUs on {held}")
    except KeyboardInterrupt:
        client.withdraw_service(service.id)
