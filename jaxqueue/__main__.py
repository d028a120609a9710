"""`python -m jaxqueue` is the `jaxqueue` command."""

from jaxqueue._cli import main

main()
