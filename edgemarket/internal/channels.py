"""gRPC settings on which the client and the controller must agree."""

DEFAULT_SERVER = "127.0.0.1:7411"
LEADER_METADATA = "edgemarket-leader"
"""Trailing metadata in which a standby names the controller to use instead."""

_PING_MS = 10_000
_KEEPALIVE = (
    ("grpc.keepalive_time_ms", _PING_MS),
    ("grpc.keepalive_timeout_ms", 5_000),
    ("grpc.http2.ping_timeout_ms", 5_000),
    ("grpc.http2.max_pings_without_data", 0),
)
CLIENT_OPTIONS = (
    *_KEEPALIVE,
    ("grpc.max_receive_message_length", 2**30),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    ("grpc.use_local_subchannel_pool", 1),
)
SERVER_OPTIONS = (
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
    # A server drops a client that pings more often than this.
    ("grpc.http2.min_ping_interval_without_data_ms", _PING_MS // 2),
    ("grpc.keepalive_permit_without_calls", 1),
    # Otherwise a second controller would share the port in silence.
    ("grpc.so_reuseport", 0),
)
