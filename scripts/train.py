"""The same as `risnet-train`, for debuggers and launchers that want a file."""

from risnet.cli.train import main

if __name__ == "__main__":
    main()
