"""`python -m recorder`, the same as the `recorder` command."""

from recorder.cli import main

main()
