"""Makes the calls of a plan with gRPC's C core, on one connection. ../replay.js has the format."""
import hashlib
import json
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

plan = json.loads(Path(sys.argv[1]).read_text())
data = Path(plan["dataFile"]).read_bytes()
release = threading.Event()

options = [
    ("grpc.enable_http_proxy", 0),
    # A connection ends, and its calls fail, unless the server answers these pings.
    ("grpc.keepalive_time_ms", 200),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_time_between_pings_ms", 200),
]
compression = grpc.Compression.Gzip if plan.get("gzip") else None
if "caFile" in plan:
    trusted = grpc.ssl_channel_credentials(Path(plan["caFile"]).read_bytes())
    options.append(("grpc.ssl_target_name_override", "localhost"))
    channel = grpc.secure_channel(plan["address"], trusted, options, compression)
else:
    channel = grpc.insecure_channel(plan["address"], options, compression)


def perform(call):
    after = call.get("after")
    sent, over = threading.Event(), threading.Event()

    def requests():
        for at, (start, end) in enumerate(call["messages"], 1):
            if after == "hold" and at == len(call["messages"]):
                release.wait()
            yield data[start:end]
        sent.set()
        if after in ("cancel", "wait"):
            over.wait()

    responses = channel.stream_stream(call["path"])(
        requests(),
        timeout=call["timeoutMs"] / 1000,
        metadata=[("authorization", f"Bearer {plan.get('token', '')}")],
    )
    if after == "cancel":
        sent.wait(1)
        time.sleep(0.003)
        responses.cancel()
    try:
        received = b"".join(responses)
    except grpc.RpcError:
        received = b""
    over.set()
    code = responses.code().value[0]
    return {"code": code, "bytes": len(received), "sha256": hashlib.sha256(received).hexdigest()}


with ThreadPoolExecutor(plan["lanes"]) as lanes, ThreadPoolExecutor() as holders:
    started = [
        (holders if call.get("after") == "hold" else lanes).submit(perform, call)
        for call in plan["calls"]
    ]
    lanes.shutdown()
    print("holding", flush=True)
    sys.stdin.readline()
    release.set()
    print(json.dumps({"outcomes": [one.result() for one in started]}))
