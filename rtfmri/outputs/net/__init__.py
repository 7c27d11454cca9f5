"""ZeroMQ: the publisher, the request port and the client."""
