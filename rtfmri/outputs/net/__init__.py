"""The ZeroMQ connection between the server and its clients.

The server publishes messages on one port (`publisher`), and answers requests on the next
(`service`). `client` is the other end, and `keys` encrypts both ports. docs/messages.md describes
what goes over them.
"""
