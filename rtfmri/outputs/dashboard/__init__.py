"""The web pages. They are served by a process of their own, which cannot delay feedback."""
