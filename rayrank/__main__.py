"""`python -m rayrank` is the `rayrank` command."""

from rayrank.cli.main import main

if __name__ == "__main__":
    main()
