"""Uses the server at HOST PORT as an application would, through pylibmc in text or binary."""

import sys
from contextlib import suppress

import pylibmc

host, port, protocol = sys.argv[1:]
client = pylibmc.Client(
    [f"{host}:{port}"],
    binary=protocol == "binary",
    behaviors={"cas": True, "tcp_nodelay": True, "_poll_timeout": 60_000},
)

assert client.set("profile", {"name": "Ada"})
assert not client.add("profile", "ignored")
with suppress(pylibmc.NotFound):
    assert not client.replace("absent", "ignored")
assert client.get("absent") is None
assert client.get("profile") == {"name": "Ada"}

rows = {f"row:{n}": n for n in range(500)}
assert client.set_multi(rows) == []
assert client.get_multi([*rows, "absent"]) == rows
assert client.incr("row:9") == 10
assert client.decr("row:9", 11) == 0

assert client.set("log", b"b")
assert client.append("log", b"c")
assert client.prepend("log", b"a")
value, token = client.gets("log")
assert value == b"abc"
assert client.cas("log", b"first", token)
assert not client.cas("log", b"second", token)

chunk = bytes(range(256)) * 4096
assert client.set("chunk", chunk)
assert client.touch("chunk", 100)
assert client.get("chunk") == chunk
assert client.delete("chunk")
assert not client.delete("chunk")

[(_, stats)] = client.get_stats()
assert stats["version"] == b"1.6.45"
assert client.flush_all()
assert client.get("profile") is None
print("passed")
