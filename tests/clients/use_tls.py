"""Stores and reads through pymemcache over TLS, and prints `passed` or `refused`.

Arguments: HOST PORT AUTHORITY [CERTIFICATE KEY]
"""

import os
import ssl
import sys

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheUnexpectedCloseError

host, port, authority, *identity = sys.argv[1:]
context = ssl.create_default_context(cafile=authority)
if identity:
    context.load_cert_chain(*identity)
client = Client(
    (host, int(port)), tls_context=context, timeout=60, default_noreply=False
)
try:
    client.version()
except (OSError, MemcacheUnexpectedCloseError):
    print("refused")
    sys.exit()

values = {f"key{size}": os.urandom(size) for size in (0, 100, 20_000, 1 << 20)}
assert client.set_many(values) == []
assert client.get_many(list(values)) == values
print("passed")
