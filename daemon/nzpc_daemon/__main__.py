from nzpc_daemon.cli import main

main()
