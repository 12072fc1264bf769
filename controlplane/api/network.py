"""NetworkService: the calls that only a network pool takes."""

from controlplane.api.auth import Access
from controlplane.api.marketplace import put_order
from controlplane.api.rpc import Context, fields_under, rpc
from controlplane.store.entries import Edit
from edgemarket.internal.messages import to_document
from edgemarket.v1 import network_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["NetworkService"]


@rpc(Access.OWNER, owner="traffic.id", takes="requests")
async def put_traffic(request: pb.PutTrafficRequest, context: Context) -> pb.PutTrafficResponse:
    epoch = await put_order(context, "traffic", request.traffic)
    return pb.PutTrafficResponse(effective_epoch=epoch)


@rpc(Access.OPERATOR, takes="requests")
async def set_link(request: pb.SetLinkRequest, context: Context) -> pb.SetLinkResponse:
    pool = context.pool

    def edit() -> Edit:
        with fields_under("link"):
            return pool.book.put_part("links", to_document(request.link))

    return pb.SetLinkResponse(effective_epoch=await pool.change(context.call, edit, early=True))
