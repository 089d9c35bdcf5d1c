"""The same as `risnet-compare`, for debuggers and launchers that want a file."""

from risnet.cli.compare import main

if __name__ == "__main__":
    main()
