"""Uses the server at HOST PORT as an application would, through pymemcache."""

import sys

from pymemcache.client.base import Client
from pymemcache.serde import pickle_serde

client = Client((sys.argv[1], int(sys.argv[2])), serde=pickle_serde, timeout=60)
assert client.version() == b"1.6.45"

# Writes use noreply by default, so a stray reply to a failing one would shift every later read.
client.set("profile", {"name": "Ada"})
client.add("profile", "ignored")
client.replace("absent", "ignored")
client.set("oversize", bytes(3 << 20))
client.incr("profile", 1, noreply=True)
client.delete("absent")
assert client.get_many(["absent", "oversize", "profile"]) == {
    "profile": {"name": "Ada"}
}

rows = {f"row:{n}": n for n in range(500)}
assert client.set_many(rows, noreply=False) == []
assert client.get_many(rows) == rows
assert client.incr("row:9", 1) == 10
assert client.decr("row:9", 11) == 0

client.set("log", b"b")
client.append("log", b"c")
client.prepend("log", b"a")
value, token = client.gets("log")
assert value == b"abc"
assert client.cas("log", b"first", token) is True
assert client.cas("log", b"second", token) is False
assert client.cas("absent", b"third", token) is None

chunk = bytes(range(256)) * 4096
client.set("chunk", chunk)
assert client.get("chunk") == chunk
assert client.touch("chunk", -1, noreply=False)
assert client.get("chunk") is None

assert client.stats()[b"rusage_user"] >= 0.0
client.flush_all()
assert client.get("profile") is None
print("passed")
