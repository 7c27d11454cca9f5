"""A virtual subject and a virtual scanner, for rehearsals, tests and the demo."""
