"""Reading and commanding a running daemon: for `nzpc ctl`, and for scripts by `nzpc_daemon.connect`."""
