"""`python -m airfl`."""

from airfl.cli import main

if __name__ == "__main__":
    main()
