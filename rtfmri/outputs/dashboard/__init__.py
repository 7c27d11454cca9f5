"""The live web pages for the operator and for an audience.

They are served by a process of their own, which cannot delay feedback.

- In the server's process, `host` starts that child and passes results on to it.
- In the child, `child` is the entry point and `state` keeps what the server has sent, with
  `notices` for the log. `routes` answers the pages' requests, once `guard` has let them in.
- `scene` makes a run's images, with `textures` and `recent_activity` for the audience's page.
- The pages themselves are in ``static``.
"""
