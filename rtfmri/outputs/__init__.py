"""Where results go: recordings, reports, ZeroMQ, bridges and the dashboard."""
