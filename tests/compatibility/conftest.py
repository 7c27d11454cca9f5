collect_ignore_glob = ["*.*.*/*"]  # The releases' scripts are run, not imported.
